#!/bin/sh
# Learn from what another program prints: sh examples/pipe.sh [ADDRESS]

# It stands for an instrument's logger: a ring-down of 3 Hz that decays at 0.2/s, and of 11 Hz at 0.5/s.
instrument() {
    LC_ALL=C awk 'BEGIN {
        turn = 8 * atan2(1, 1)
        print "time,voltage"
        for (i = 0; i < 1000; i++) {
            t = i / 100
            printf "%.2f,%.9f\n", t, exp(-0.2 * t) * cos(3 * turn * t) + 0.5 * exp(-0.5 * t) * cos(11 * turn * t)
        }
    }'
}

# One channel needs two delays for each oscillation. On so clean a signal the default δ would add damping.
instrument | koopstream produce file - --connect "${1:-tcp://127.0.0.1:5757}" --stream ringdown --delays 4 --delta auto
