/* Lemmas 4 and 5: a quiet window brings step. This is auxiliary.go and pulser.go,
 * from any state at the window's start, until Tactive ends.
 *
 * It takes from lemma 2 that a run from input1 is joint. If that gave 1, the level
 * would be in step, so here it acts as a run with input 0. Only a lone run sends
 * a 1, and any run that such a 1 reaches may give 1. Any pulse may lead to WAIT,
 * G4 may come whenever some node's WAIT could still count, and a quorum with any G4.
 */

#include "timers.pml"

#define AUX      0  /* + node: Tlisten, T2 or Tcons */
#define RESET    3  /* + node: S0 */
#define PULSING  6  /* the last T1; a WAIT can be sent until then */
#define RESYNC   7  /* until the last resync pulse; a lone run can begin until then */
#define ONE      8  /* until the last 1 has arrived */
#define FLYING   9  /* until the last WAIT has arrived */
#define COUNTS   10 /* and then, until it counts nowhere */
#define WAITING  11 /* the last Twait */
#define EARLIEST 12 /* the first Tactive */
#define LATEST   13 /* and the last */
#define ENTRY    14

mtype = { listen, read, input, barren, witnessed, lone };
mtype aux[NODES];

#define ONES_ABOUT  (aux[0] == lone || aux[1] == lone || aux[2] == lone || RUNNING(ONE))
#define G4_POSSIBLE (RUNNING(PULSING) || RUNNING(FLYING) || RUNNING(COUNTS))
#define ALL_LISTEN  (aux[0] == listen && aux[1] == listen && aux[2] == listen)

inline anyState(v) {
	when(aux[v] == read, start_at_most(AUX + v, TLISTEN));
	when(aux[v] == input, start_at_most(AUX + v, T2));
	when(aux[v] == lone, start_at_most(AUX + v, TCONS))
}

inline lastWait() {
	start(FLYING, DELAY);
	start_at_most(WAITING, TWAIT)
}

inline begin() {
	anyState(0); anyState(1); anyState(2);
	start_at_most(PULSING, T1);
	start(ONE, DELAY);
	start_at_most(RESYNC, RHO);
	start_at_least(EARLIEST, TACTIVE)
}

inline leaveRun(v) {
	when(aux[v] == lone, start(ONE, DELAY));
	aux[v] = listen;
	stop(AUX + v);
	stop(RESET + v)
}

inline pulse(v) {
	leaveRun(v);
	stop(FLYING); stop(COUNTS); stop(WAITING);
	start_at_most(PULSING, T1)
}

inline g4(v) {
	if
	:: aux[v] == read || aux[v] == input -> aux[v] = input; start_at_most(AUX + v, T2)
	:: else -> leaveRun(v); aux[v] = read; start_at_most(AUX + v, TLISTEN)
	fi
}

inline enterLoneRun(v) {
	aux[v] = lone;
	start_at_most(AUX + v, TCONS)
}

inline auxEnds(v) {
	if
	:: aux[v] == read -> aux[v] = input; start_at_most(AUX + v, T2)
	:: aux[v] == input -> aux[v] = barren; start_at_most(AUX + v, TCONS); start_at_least(RESET + v, S0)
	:: else -> leaveRun(v)
	fi
}

inline hearOne(v) {
	goal(a_stale_run_is_fed);
	aux[v] = witnessed
}

inline lastResync() { start_at_most(LATEST, TACTIVE) }
inline allArrived() { start_at_most(COUNTS, TLISTEN) }

/* Nothing is left that could move a node, so each enters with input 1 when its Tactive ends. */
inline firstEntry() {
	claim(all_rest_in_recover, ALL_LISTEN && !RUNNING(WAITING) && !G4_POSSIBLE && !RUNNING(RESYNC));
	start_at_least(ENTRY, TAU)
}

inline lastEntry() { goal(all_enter); finish() }
inline lateEntry() { broken(entries_within_tau) }

/* A lone run can do all that any other can. */
#define ANY_AUX(v) if :: aux[v] = listen :: aux[v] = read :: aux[v] = input :: aux[v] = lone fi

#define NODE(v) \
	ANY_TIME(aux[v] == listen && RUNNING(RESYNC), enterLoneRun(v)) \
	ANY_TIME(aux[v] == barren && !RUNNING(RESET + v) && ONES_ABOUT, hearOne(v)) \
	ANY_TIME(aux[v] == witnessed || aux[v] == lone, pulse(v)) \
	ANY_TIME(G4_POSSIBLE, g4(v)) \
	AT_END(AUX + v, auxEnds(v)) \
	AT_END(RESET + v, skip)

active proctype cluster() {
	ANY_AUX(0); ANY_AUX(1); ANY_AUX(2);
	FIRST(begin());
	do
	AT_END(RESYNC, lastResync())
	AT_END(ONE, skip)
	AT_END(PULSING, lastWait())
	AT_END(FLYING, allArrived())
	AT_END(COUNTS, skip)
	AT_END(WAITING, skip)
	AT_END(EARLIEST, firstEntry())
	AT_END_IF(LATEST, RUNNING(ENTRY), lastEntry())
	AT_END(ENTRY, lateEntry())
	EACH_NODE(NODE)
	od
}
