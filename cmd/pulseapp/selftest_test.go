package main

import "testing"

func TestSelftestRefusesWrongInputBeforeItTouchesAnything(t *testing.T) {
	wantOutcome(t, "selftest", exitUsage, "give --interface")
	wantOutcome(t, "selftest --interface absent0 --clock software", exitFailed, "no such interface")
	wantOutcome(t, "selftest --interface absent0 --answer", exitFailed, "no such interface")
	wantOutcome(t, "selftest --interface absent0 --clock ptp0", exitUsage, "such as /dev/ptp0")
	wantOutcome(t, "selftest --interface absent0 --output beat --watch 1", exitUsage, "needs a periodic signal")
	for _, address := range []string{"b", "ff:ff:ff:ff:ff:ff", "00:00:00:00:00:00", "02:00:00:00:00:00:00:01"} {
		wantOutcome(t, "selftest --interface absent0 --partner "+address, exitUsage, "the address of one port")
	}
}
