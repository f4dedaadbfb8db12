package main

import (
	"errors"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// inverted makes a pin with a period of a second rise where it should fall.
const inverted = int64(time.Second / 2)

// spoilWatchedPins gives b the wrong polarity from the start. Once the pins run, c's slips and d's jumper comes off.
func (s *site) spoilWatchedPins() error {
	began := now()
	err := order("late", 1, inverted)
	for node := range names {
		err = errors.Join(err, s.configure(node, "pps"), s.start(node))
	}
	if err := errors.Join(err, awaitEdges(2, 0, 2, 3)); err != nil {
		return err
	}
	err = errors.Join(order("late", 2, int64(5*time.Microsecond)), order("jumper", 3, 0))
	s.Spoilt.Began = now()
	for _, node := range everyClock[1:] {
		_, awaitErr := s.await(node, "aware of its wrong pin", func(n status.Node) bool { return n.Watch != nil && n.Watch.Fault != "" })
		err = errors.Join(err, awaitErr)
	}
	s.Spoilt.Noticed = now()
	if err := errors.Join(err, awaitEdges(3, 0)); err != nil {
		return err
	}
	for node := range names {
		got, awaitErr := s.await(node, "still running", func(status.Node) bool { return true })
		s.Spoilt.Statuses, err = append(s.Spoilt.Statuses, got), errors.Join(err, awaitErr)
	}
	for node := range names {
		err = errors.Join(err, s.stop(node), order("late", node, 0), order("jumper", node, 1))
	}
	if err == nil {
		s.Spoilt.Notes, err = notesSince(began)
	}
	return err
}
