/* Lemmas 9 to 11: a quiet window is over by the bound. This is validator.go, from
 * any state, with block CORRECT keeping lemmas 6 and 7. The other block is captured:
 * it makes any node signal go or fail at any time, and is held only to lemma 8.
 */

#include "timers.pml"

#define HOLD     0  /* + node: the captured block's Tmin */
#define MUTE     3  /* + node: Tmute */
#define RECENT   6  /* + node: how long its last signal would do for another's go */
#define DUE      9  /* + node: it owes a signal for another's go */
#define GO       12 /* + node: until the correct block's go */
#define PERIOD   15
#define QUIET    16
#define DEADLINE 17

bool heard; /* the correct block has had its first pulse */

inline anyState(v) {
	start_at_most(MUTE + v, TMUTE);
	start_at_most(RECENT + v, BEFORE_GO) /* lemma 8 does not hold yet */
}

inline begin() {
	anyState(0); anyState(1); anyState(2);
	start_at_most(PERIOD, BLOCK_PERIOD);
	start_at_least(DEADLINE, BOUND)
}

inline pulse() {
	start(PERIOD, BLOCK_PERIOD);
	when(heard, start(GO, GO_TIME); start(GO + 1, GO_TIME); start(GO + 2, GO_TIME));
	heard = true
}

inline correctGo(v) {
	when(RUNNING(GO + (v + 1) % NODES) && RUNNING(GO + (v + 2) % NODES), start(QUIET, PSI));
	if
	:: CORRECT == 1 -> start_at_least(MUTE + v, TMUTE)
	:: CORRECT == 0 && RUNNING(MUTE + v) -> stop(QUIET)
	:: else
	fi
}

inline capturedFail(v) {
	stop(DUE + v);
	start_at_most(RECENT + v, BEFORE_GO);
	when(CORRECT == 0, start_at_least(HOLD + v, TMIN_OTHER))
}

inline owe(v) { when(!RUNNING(RECENT + v) && !RUNNING(DUE + v), start_at_most(DUE + v, AFTER_GO)) }

/* Only a go that counts: any other does no more than a fail. */
inline capturedGo(v) {
	capturedFail(v);
	owe((v + 1) % NODES); owe((v + 2) % NODES);
	when(CORRECT == 0, start_at_most(MUTE + v, TMUTE));
	/* A resync pulse before the node's own go is within RHO of the window's start. */
	when((CORRECT == 0 || !RUNNING(MUTE + v)) && !RUNNING(GO + v), goal(the_liar_resyncs); stop(QUIET))
}

inline quiet() { goal(a_quiet_window); finish() }
inline tooLate() { broken(quiet_by_the_bound) }

#define NODE(v) \
	ANY_TIME(true, capturedFail(v)) \
	ANY_TIME(!RUNNING(HOLD + v), capturedGo(v)) \
	AT_END(GO + v, correctGo(v)) \
	AT_END(HOLD + v, skip) \
	AT_END(MUTE + v, skip) \
	AT_END(RECENT + v, skip)

active proctype cluster() {
	FIRST(begin());
	do
	AT_END(PERIOD, pulse())
	AT_END(QUIET, quiet())
	AT_END(DEADLINE, tooLate())
	EACH_NODE(NODE)
	od
}
