"""Columns of MATPOWER's tables, counted from zero, and the codes that they hold."""

BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
PQ, PV, REF, NONE = 1, 2, 3, 4

GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
RAMP_AGC, RAMP_10, RAMP_30 = 16, 17, 18

F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
ANGMIN, ANGMAX = 11, 12
NO_CAPACITY = 1e-12  # the rating of a branch that may carry nothing, since 0 means no limit

MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)
PW_LINEAR, POLYNOMIAL = 1, 2

CT_LABEL, CT_PROB, CT_TABLE, CT_ROW, CT_COL, CT_CHGTYPE, CT_NEWVAL = range(7)
CT_TGEN, CT_TBRCH, CT_REP, CT_REL = 2, 3, 1, 2

# The dcline table starts with F_BUS and T_BUS too.
DC_STATUS, DC_PF, DC_PMIN, DC_PMAX, LOSS0, LOSS1, DC_COLUMNS = 2, 3, 9, 10, 15, 16, 17
# PowerModels' switch table, likewise.
SWITCH_STATE, SWITCH_RATING, SWITCH_STATUS = 4, 5, 6
