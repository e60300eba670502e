"""What there is to tell the user of how their inputs were read."""

from dataclasses import dataclass, field

from coblock.apps.tables import Account


@dataclass
class Reading:
    sources: dict[str, str] = field(default_factory=dict)  # by the keyword that gave each
    notes: list[str] = field(default_factory=list)
    accounts: list[Account] = field(default_factory=list)  # of the tables

    def __add__(self, other: "Reading") -> "Reading":
        return Reading(
            self.sources | other.sources, self.notes + other.notes, self.accounts + other.accounts
        )

    @property
    def warnings(self) -> list[str]:
        return [warning for account in self.accounts for warning in account.warnings]
