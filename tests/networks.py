"""Small networks that between them hold every kind of equipment."""

from hydraulics.inp_file import parse_network

# Two sources, a station of two pumps, two tanks and a district behind a valve.
_TOWN = """
[JUNCTIONS]
 out 0 0
 centre 8 12 day
 north 12 6 day
 gate 5 0
 low 0 0
 valley 0 5 day
[RESERVOIRS]
 well 0
[TANKS]
 east 36 2.5 0.5 5 14 0 {volume_curve}
 west {west_floor} 2.5 0.2 5 10 0
[PIPES]
 main out centre 600 250 {roughness} 2
 rise centre east 400 200 {roughness}
 cross centre north 700 150 {roughness}
 spur north west 300 150 {roughness}
 down centre gate 300 150 {roughness}
 lane low valley 400 100 {roughness}
[PUMPS]
 big well out {big}
 small well out HEAD small
[VALVES]
 valve gate low 150 {valve}
[CURVES]
 big 0 62
 big 45 46
 big 70 24
 small 20 44
 many 0 60
 many 20 56
 many 45 46
 many 70 22
 efficiency 10 50
 efficiency 45 78
 efficiency 80 60
 bowl 0 0
 bowl 2 200
 bowl 5 800
 losses 0 0
 losses 4 3
 losses 12 15
[STATUS]
 small Closed
[CONTROLS]
 LINK big OPEN IF NODE east BELOW 2
 LINK big CLOSED IF NODE east ABOVE 3.5
[PATTERNS]
 day 0.5 0.4 0.6 1.5 1.4 1.1 1.1 1.0 1.2 1.5 1.1 0.6
 rate 1 1 1 1 4 4 4 4 4 4 4 1
[ENERGY]
 Global Price 0.1
 Global Pattern rate
 Pump big Efficiency efficiency
[TIMES]
 Duration 24:00
 Pattern Timestep 2:00
[OPTIONS]
 Units LPS
 Headloss {headloss}
 Accuracy 0.00001
{more}
[END]
"""
LEAKS = "[EMITTERS]\n valley 0.4\n north 0.1"


def town_text(*, headloss="H-W", valve="PRV 33", big="HEAD big", volume_curve="", west_floor=35, more=""):
    roughness = {"H-W": 120, "D-W": 0.2, "C-M": 0.012}[headloss]
    return _TOWN.format(**locals())


def town(**changes):
    return parse_network(town_text(**changes), "town.inp")
