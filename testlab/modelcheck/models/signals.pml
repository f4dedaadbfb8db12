/* Lemma 8: a go anywhere is a signal everywhere. This is voter.go, for any block.
 *
 * The story begins in any state, as a node sends the first of two VOTEs on which
 * SEER will pass. Stories in which it does not, are dropped. Only those two are
 * certain to be remembered, and beyond that any voter may become active at any time,
 * and for as short a time as it likes.
 */

#include "timers.pml"

#define SEER 0

#define ACTIVE 0 /* + node: Tvote */
#define HEARD  3 /* + node: how long it counts the VOTE that came first */
#define RECENT 6 /* + node: how long its last signal would do for a go */
#define VOTES  9 /* + link */
#define DUE    15

byte sent;  /* the senders of the two VOTEs */
byte heard; /* how many of them SEER has */
bool passed;
byte owing; /* after the go, the nodes that have yet to signal */

inline activate(v) { when(!RUNNING(ACTIVE + v), start_at_most(ACTIVE + v, TVOTE)) }

inline hear(v) {
	if
	:: v == SEER -> heard++; when(heard == 1, start_at_most(HEARD + v, TVOTE))
	:: v != SEER && RUNNING(HEARD + v) -> activate(v)
	:: else -> start_at_least(HEARD + v, TATT)
	fi
}

inline sendVote(v) {
	ADD(sent, v);
	broadcast(VOTES, v);
	hear(v)
}

inline pass() {
	passed = true;
	stop(HEARD + SEER)
}

inline seerSignals() {
	if
	:: passed ->
		when(!RUNNING(RECENT + 1), ADD(owing, 1));
		when(!RUNNING(RECENT + 2), ADD(owing, 2));
		start_at_least(DUE, AFTER_GO);
		when(owing == 0, goal(all_signal_before_the_go); finish())
	:: else -> when(heard > 0, finish())
	fi
}

inline signal(v) {
	stop(HEARD + v);
	start_at_least(RECENT + v, BEFORE_GO);
	DROP(owing, v);
	when(RUNNING(DUE) && owing == 0, goal(some_signal_after_the_go); finish())
}

inline tooLate() { broken(all_signal) }

#define NODE(v) \
	ANY_TIME(!RUNNING(ACTIVE + v) && (v != SEER || !passed), activate(v)) \
	ANY_TIME(SIZE(sent) == 1 && !HAS(sent, v), sendVote(v))
#define OTHER(v) \
	AT_END(ACTIVE + v, signal(v)) \
	AT_END(HEARD + v, skip) \
	AT_END(RECENT + v, skip)
#define WIRE(from, v) AT_END(VOTES + LINK(from, v), hear(v))

active proctype cluster() {
	if
	:: FIRST(sendVote(SEER))
	:: FIRST(sendVote(1)) /* which is like node 2 */
	fi;
	do
	ANY_TIME(heard == 2 && RUNNING(HEARD + SEER) && RUNNING(ACTIVE + SEER), pass())
	AT_END(HEARD + SEER, finish())
	AT_END(ACTIVE + SEER, seerSignals())
	AT_END(DUE, tooLate())
	EACH_NODE(NODE)
	OTHER(1) OTHER(2)
	EACH_LINK(WIRE)
	od
}
