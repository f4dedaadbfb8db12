package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// walkIGB uses emulated cards under the kernel's igb driver, beside the hosts' own TCP traffic.
func walkIGB(r *record.Record) error {
	s, err := newSite(r)
	if err != nil {
		return err
	}
	s.nicPrefix, s.Trial = "eth", &s.Cards.Pulsing
	s.Cards.Flows, s.Cards.Drops = map[string][]record.Flow{}, map[string]int{}
	return s.perform(
		s.buildSwitch, s.fitCards, s.connectReceiver, s.writeFiles,
		s.beside("nothing", s.idle), s.beside("checks", s.checkCards),
		s.beside("attaching", s.startTooFew), s.beside("measuring", s.measure), s.beside("detaching", s.stopAll),
		s.useModuleClocks, s.beside("locking", s.lock), s.beside("pulsing", s.reset), s.beside("stopping", s.shutDown),
		s.beside("nothing again", s.idle), s.selfTestCards, s.trySteering,
	)
}

// beside makes a stage run while the hosts talk, and counts what it does to the first card's link.
func (s *site) beside(label string, stage func() error) func() error {
	return func() error {
		before, err := s.linkDrops(0)
		if err != nil {
			return err
		}
		_ = os.WriteFile("/dev/kmsg", []byte("beside "+label+"\n"), 0) // only a landmark for the reader
		s.Cards.Flows[label], err = s.talkDuring(stage)
		after, countErr := s.linkDrops(0)
		s.Cards.Drops[label] = after - before
		if err := errors.Join(err, countErr); err != nil {
			return fmt.Errorf("%s: %w", label, err)
		}
		return nil
	}
}

func (s *site) idle() error {
	time.Sleep(2 * time.Second)
	return nil
}

// checkCards must leave the ports alone, though it tries to run with a pin that the card lacks.
func (s *site) checkCards() error {
	for node, name := range names {
		s.try("check "+name, node, "check --output none --interface "+s.link(node))
	}
	s.try("wrong pin", 0, "run --config "+configPath(0))
	return nil
}

// startTooFew starts four nodes of seven, which measure each other and steer nothing.
// The emulated clock jumps whenever its frequency changes, so that is all it is good for.
// They leave the transport to auto.
func (s *site) startTooFew() error {
	line := "init --dir seven"
	for node, name := range "abcdefg" {
		line += fmt.Sprintf(" --node %c=02:00:00:00:00:%02x", name, node+1)
	}
	s.try("init seven", 0, line)
	for node, name := range names {
		if err := s.startWith(node, "--transport auto --output none --cluster seven/cluster.toml --key seven/"+name+".key"); err != nil {
			return err
		}
	}
	_, err := s.awaitMeasured()
	return err
}

func (s *site) awaitMeasured() (statuses []status.Node, err error) {
	for node := range names {
		got, err := s.await(node, "measuring the others", func(n status.Node) bool { return n.SpareFaults == n.Faults-(n.Nodes-len(names)) })
		if err != nil {
			return nil, err
		}
		statuses = append(statuses, got)
	}
	return statuses, nil
}

func (s *site) measure() (err error) {
	time.Sleep(5 * time.Second)
	s.Cards.Measuring, err = s.awaitMeasured()
	for node := range names {
		err = errors.Join(err, onCardClock(node, func(id int32) (err error) {
			s.Cards.Ahead[node], err = ahead(id)
			return err
		}))
	}
	return err
}

func (s *site) stopAll() (err error) {
	for node := range names {
		err = errors.Join(err, s.stop(node))
	}
	time.Sleep(linkTime)
	return err
}

func (s *site) useModuleClocks() (err error) {
	s.moduleClocks = true
	for node := range names {
		err = errors.Join(err, s.configure(node, "pps"))
	}
	return err
}

func (s *site) trySteering() error {
	return onCardClock(0, func(id int32) error {
		before, err := ahead(id)
		_, steerErr := unix.ClockAdjtime(id, &unix.Timex{Modes: unix.ADJ_FREQUENCY, Freq: 1 << 16}) // 1 ppm
		after, afterErr := ahead(id)
		s.Cards.SteeringJump = time.Duration(after - before)
		return errors.Join(err, steerErr, afterErr)
	})
}
