"""Every table and column of a pandapower network, and what becomes of it.

The names are those of pandapower's `network_schema`. A column that is "used" reaches us through
pandapower's own converter. Most of those without effect serve short circuits or unbalanced flows.
"""

from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.grids.fields import Fields

_LABELS = "name type zone geo std_type "
_LIMITS = "min_p_mw max_p_mw"
_REACTIVE_LIMITS = "min_q_mvar max_q_mvar"
_CURVE = {"reactive_capability_curve": "a PQ capability curve"}
_CONTROLLABLE = {"controllable": "a dispatch that holds no voltage"}
_TAPS = "side neutral pos step_percent step_degree changer_type phase_shifter"


def _each(pattern: str, parts: str) -> str:
    return " ".join(pattern.format(part) for part in parts.split()) + " "


def _of_windings(patterns: str) -> str:
    return "".join(_each(pattern, "hv mv lv") for pattern in patterns.split())


ELEMENTS = {
    "bus": Fields("vn_kv in_service", "min_vm_pu max_vm_pu", _LABELS),
    "load": Fields(
        used=f"bus p_mw scaling in_service controllable {_LIMITS}",
        used_on_ac="q_mvar",
        without_effect=f"{_LABELS} sn_mva {_REACTIVE_LIMITS}",
        refused_on_ac={
            _each("const_{}_percent", "z i z_p i_p z_q i_q"): "loads that depend on the voltage",
            **_CONTROLLABLE,
        },
    ),
    "sgen": Fields(
        used=f"bus p_mw scaling in_service controllable {_LIMITS}",
        used_on_ac=f"q_mvar {_REACTIVE_LIMITS}",
        without_effect=f"{_LABELS} sn_mva k rx current_source generator_type lrc_pu max_ik_ka "
        "kappa id_q_capability_characteristic curve_style",
        refused_on_ac=_CURVE | _CONTROLLABLE,
    ),
    "storage": Fields(
        used=f"bus p_mw scaling in_service controllable {_LIMITS}",
        used_on_ac="q_mvar",
        without_effect=f"{_LABELS} sn_mva soc_percent min_e_mwh max_e_mwh {_REACTIVE_LIMITS}",
        refused_on_ac=_CONTROLLABLE,
    ),
    "motor": Fields(
        used="bus pn_mech_mw loading_percent efficiency_percent scaling in_service",
        used_on_ac="cos_phi",
        without_effect=f"{_LABELS} cos_phi_n efficiency_n_percent lrc_pu rx vn_kv",
    ),
    "gen": Fields(
        used=f"bus p_mw slack controllable in_service {_LIMITS}",
        used_on_ac=f"vm_pu min_vm_pu max_vm_pu {_REACTIVE_LIMITS}",
        without_effect=f"{_LABELS} scaling sn_mva slack_weight vn_kv xdss_pu rdss_ohm cos_phi "
        "pg_percent power_station_trafo id_q_capability_characteristic curve_style",
        refused_on_ac=_CURVE,
    ),
    "ext_grid": Fields(
        used=f"bus in_service {_LIMITS}",
        used_on_ac=f"vm_pu {_REACTIVE_LIMITS}",
        without_effect=f"{_LABELS} va_degree controllable slack_weight s_sc_max_mva s_sc_min_mva "
        "rx_max rx_min r0x0_max x0x_max r0x0_min x0x_min",
    ),
    "shunt": Fields(
        used="bus p_mw vn_kv step step_dependency_table id_characteristic_table in_service",
        used_on_ac="q_mvar",
        without_effect=f"{_LABELS} max_step scaling",
    ),
    "ward": Fields("bus ps_mw pz_mw in_service", "qs_mvar qz_mvar", _LABELS),
    "xward": Fields(
        used="bus ps_mw pz_mw r_ohm x_ohm",
        without_effect=f"{_LABELS} qs_mvar qz_mvar vm_pu slack_weight",
        refused_on_ac={"in_service": "an inner source of voltage"},
    ),
    "svc": Fields(
        used="",
        without_effect=f"{_LABELS} bus x_l_ohm x_cvar_ohm set_vm_pu controllable "
        "thyristor_firing_angle_degree min_angle_degree max_angle_degree",
        refused_on_ac={"in_service": "a susceptance that varies"},
    ),
    "switch": Fields("bus element et closed z_ohm", without_effect=f"{_LABELS} in_ka"),
    "line": Fields(
        used="from_bus to_bus length_km r_ohm_per_km x_ohm_per_km max_i_ka df parallel "
        "max_loading_percent in_service",
        used_on_ac="c_nf_per_km g_us_per_km",
        without_effect=f"{_LABELS} r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km "
        "endtemp_degree alpha temperature_degree_celsius tdpf wind_speed_m_per_s "
        "wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius "
        "reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity "
        "emissivity r_theta_kelvin_per_mw mc_joule_per_m_k",
    ),
    "trafo": Fields(
        used="hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent i0_percent pfe_kw "
        "shift_degree tap_dependency_table id_characteristic_table parallel df "
        "leakage_resistance_ratio_hv leakage_reactance_ratio_hv max_loading_percent in_service "
        + _each("tap_{}", _TAPS)
        + _each("tap2_{}", _TAPS),
        without_effect=f"{_LABELS} tap_min tap_max tap2_min tap2_max vk0_percent vkr0_percent "
        "mag0_percent mag0_rx si0_hv_partial vector_group oltc power_station_unit xn_ohm rn_ohm "
        "pt_percent",
    ),
    "trafo3w": Fields(
        used="i0_percent shift_mv_degree shift_lv_degree tap_at_star_point tap_dependency_table "
        "id_characteristic_table pfe_kw loss_side max_loading_percent in_service "
        + _of_windings("{}_bus vn_{}_kv sn_{}_mva vk_{}_percent vkr_{}_percent")
        + _each("tap_{}", _TAPS),
        without_effect=f"{_LABELS} tap_min tap_max vector_group vk0_x vkr0_x "
        + _of_windings("vk0_{}_percent vkr0_{}_percent"),
    ),
    "impedance": Fields(
        used="from_bus to_bus rft_pu xft_pu sn_mva in_service",
        used_on_ac="rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
        without_effect=f"{_LABELS} r_pu x_pu " + _each("{}0_pu", "rft xft rtf xtf gf bf gt bt"),
    ),
    "poly_cost": Fields(
        used="element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
        used_on_ac="cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2",
        without_effect="redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
    ),
    "pwl_cost": Fields(used="power_type element et points"),
}
# These kinds of element must be out of service.
NOT_MODELLED = (
    "dcline tcsc ssc vsc vsc_stacked vsc_bipolar b2b_vsc bi_vsc bus_dc line_dc load_dc source_dc "
    "asymmetric_load asymmetric_sgen"
)
NET = Fields(
    used=" ".join(ELEMENTS) + f" {NOT_MODELLED} sn_mva f_hz user_pf_options "
    "trafo_characteristic_table shunt_characteristic_table",
    without_effect="name version format_version converged OPF_converged std_types measurement "
    "controller group output_writer protection characteristic bus_geodata line_geodata "
    "trafo_characteristic_spline shunt_characteristic_spline q_capability_curve_table "
    "q_capability_characteristic",
)

# The options that a network may hold for `runpp`. We model what it does with these defaults:
_DEFAULTS = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "tdpf": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "neglect_open_switch_branches": False,
    "run_control": False,
}
OPTIONS = Fields(
    used="",
    without_effect="algorithm init init_vm_pu init_va_degree init_results max_iteration "
    "tolerance_mva numba lightsim2grid recycle v_debug check_connectivity delta mode ac "
    "copy_constraints_to_ppc enforce_q_lims voltage_depend_loads tdpf_delay_s tdpf_update_r_theta",
    refused={" ".join(_DEFAULTS): "a setting other than the default"},
)


def in_service(table: Any) -> Any:
    return table[table["in_service"].astype(bool)] if "in_service" in table else table


def require_understood(net: Any, ac: bool) -> None:
    """The converter would pass over all that is refused here, in silence."""
    stated = {name: value for name, value in net.items() if not name.startswith(("_", "res_"))}
    NET.require_understood(stated, "it", ac)
    for name in NOT_MODELLED.split():
        live = in_service(net[name]).index if name in net else []
        if len(live):
            raise InputError(f"{name} {live[0]} cannot be modelled; set it out of service")
    for name, fields in ELEMENTS.items():
        table = in_service(net[name])
        owners = [f"{name} {index}" for index in table.index]
        columns = {str(title): np.asarray(column) for title, column in table.items()}
        fields.require_understood_columns(columns, owners.__getitem__, ac)
    options = dict(net.get("user_pf_options", {}))
    for name in options.keys() & _DEFAULTS.keys():
        options[name] = options[name] != _DEFAULTS[name]
    OPTIONS.require_understood(options, "user_pf_options", ac)
