from dataclasses import dataclass

import coblock


def blocks(data):
    wish = data["wish"]
    return coblock.ProxBlock(lambda v, rho: (rho * v + 2 * wish) / (rho + 2), {"total": 1})


@dataclass(kw_only=True, repr=False, eq=False)
class SharingResult(coblock.Result):
    application_name = "Sharing"

    def answer_sentence(self):
        return f"Each gets {self.json_fields()['extra']:.3g} more than it wished."

    def json_fields(self):
        return {"extra": self.prices["total"][0] / 2}


def result(plain, method_options):
    return SharingResult(**vars(plain))
