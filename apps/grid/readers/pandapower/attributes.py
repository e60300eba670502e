"""What the reader knows of pandapower's columns, up to its version 3.5. Any other gets a note."""

from coblock.apps.grid.readers.accounting import Columns

# Labels, and data for short circuits, for unbalanced and thermal studies, and on reactive power.
_HARMLESS = (
    r"name type std_type geo zone description (origin|uuid|equipment)_?(id|class)? slack_weight "
    r"(min|max)_(q.*mvar|vm_pu) .*q_capability_char.* reactive_capability_curve curve_style "
    r"s_sc_.* (rx|x0x|r0x0)(_min|_max)? [rxcg]0_.* (vk|vkr|mag|si)0_.* vector_group [xr]n_ohm oltc "
    r"pt_percent power_station_.* xdss_pu rdss_ohm pg_percent k kappa lrc_pu max_ik_ka "
    r"current_source generator_type (end)?temp.* alpha tdpf"
)
_POWER = "bus p_mw q_mvar scaling controllable (min|max)_p_mw"
_TAP = (
    r"tap2?_(side|neutral|pos|step_percent|step_degree|changer_type|phase_shifter) "
    "tap_dependency_table id_characteristic_table"
)
_TAP_RANGE = "tap2?_(min|max) vk.*_characteristic"
_OLD_TABLES = {"tap_dependent_impedance": (False, "the rated impedance is used")}
_LEFT_OUT = 0, "is left out"


def _table(used: str, harmless: str = "", **not_modelled: tuple[object, str]) -> Columns:
    return Columns(f"index in_service {used}", f"{_HARMLESS} {harmless}", not_modelled)


_PHASES = _table("bus scaling p_[abc]_mw q_[abc]_mvar", "sn_.*mva")
KNOWN = {
    "bus": _table("vn_kv"),
    # Its DC power flow takes every load at its rated voltage, and has no energy in a storage.
    "load": _table(_POWER, "sn_mva const_[zi](_[pq])?_percent"),
    "storage": _table(_POWER, "sn_mva soc_percent (min|max)_e_mwh"),
    "sgen": _table(_POWER, "sn_mva"),
    "gen": _table(f"{_POWER} vm_pu slack", "sn_mva vn_kv cos_phi"),
    "ext_grid": _table("bus vm_pu va_degree (min|max)_p_mw", "controllable"),
    "shunt": _table(
        "bus p_mw q_mvar vn_kv step",
        "max_step id_characteristic_table",
        step_dependency_table=(False, "the values of the shunt table are used"),
    ),
    "line": _table(
        "(from|to)_bus length_km [rx]_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel "
        "max_loading_percent"
    ),
    "trafo": _table(
        "[hl]v_bus sn_mva vn_[hl]v_kv vkr?_percent pfe_kw i0_percent shift_degree parallel df "
        f"max_loading_percent leakage_(resistance|reactance)_ratio_hv {_TAP}",
        _TAP_RANGE,
        **_OLD_TABLES,
    ),
    "trafo3w": _table(
        "[hml]v_bus sn_[hml]v_mva vn_[hml]v_kv vkr?_[hml]v_percent pfe_kw i0_percent loss_side "
        f"shift_[ml]v_degree max_loading_percent tap_at_star_point {_TAP.replace('2?', '')}",
        _TAP_RANGE,
        **_OLD_TABLES,
    ),
    "dcline": _table("(from|to)_bus p_mw loss_(percent|mw) max_p_mw", "vm_(from|to)_pu"),
    "switch": _table("bus element et closed z_ohm in_ka"),
    "impedance": _table("(from|to)_bus [rx](ft|tf)_pu [gb][ft]_pu sn_mva", "[a-z]+0_pu"),
    "ward": _table("bus p[sz]_mw q[sz]_mvar"),
    "xward": _table("bus p[sz]_mw q[sz]_mvar", "[rx]_ohm vm_pu"),
    "motor": _table(
        "bus pn_mech_mw loading_percent efficiency_percent cos_phi scaling",
        "cos_phi_n efficiency_n_percent vn_kv",
    ),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "poly_cost": _table(
        "element et cp[012]_.*",
        "cq[012]_.*",
        redispatch_up_eur_per_mw=_LEFT_OUT,
        redispatch_down_eur_per_mw=_LEFT_OUT,
    ),
    "pwl_cost": _table("element et points power_type"),
}
# Entries of the network that are no input, or that count only through a column above.
HARMLESS_ENTRIES = (
    r"_.*|res_.*|.*geodata|.*characteristic.*|q_capability_curve_table|measurement|group|name"
    r"|output_writer|substation|std_types|(format_)?version|(OPF_)?converged|sn_mva|f_hz"
)
