package main

import (
	"errors"
	"fmt"
	"net"
	"time"
)

// partner is the machine that sends a self-test's frames back.
const partner = 3

// withPartner calls tests, with the flag that names the partner, while that one answers.
func (s *site) withPartner(tests func(flag string) error) error {
	answering, err := s.hosts[partner].Start(command("selftest --answer --interface " + s.link(partner)))
	if err != nil {
		return err
	}
	time.Sleep(time.Second)
	mac := s.hosts[partner].MAC()
	return errors.Join(tests(fmt.Sprint("--partner ", net.HardwareAddr(mac[:]))), answering.Stop(10*time.Second))
}

func (s *site) selfTest(label string, node int, flags string) {
	s.try(label, node, "selftest --json --interface "+s.link(node)+" "+flags)
}

// selfTestModule tries a NIC of each kind, and then a pin of the wrong polarity and one without its jumper.
func (s *site) selfTestModule() error {
	const jumper = "--pin SDP0 --watch SDP3 "
	began := now()
	err := s.withPartner(func(flag string) error {
		for node := range partner {
			s.selfTest("selftest "+names[node], node, jumper+flag)
		}
		return nil
	})
	err = errors.Join(err, order("late", 1, inverted), order("jumper", 2, 0))
	s.selfTest("selftest, inverted", 1, jumper)
	s.selfTest("selftest, no jumper", 2, jumper)
	s.SelfTested.To = now()
	time.Sleep(3 * time.Second)
	notes, notesErr := notesSince(began)
	s.SelfTested.Notes = notes
	return errors.Join(err, notesErr)
}

// selfTestCards tries the card with most queues, and the one with the largest frames under XDP.
func (s *site) selfTestCards() error {
	return s.withPartner(func(flag string) error {
		s.selfTest("selftest b", 1, "--output none "+flag)
		s.selfTest("selftest c", 2, "--output none "+flag)
		return nil
	})
}
