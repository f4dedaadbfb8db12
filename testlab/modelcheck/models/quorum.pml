/* Lemma 2: a quorum anywhere makes a joint run. This is auxiliary.go and pulser.go.
 *
 * The story begins in any state, as a node sends the first of two WAITs that
 * will be part of a quorum at SEER. Stories in which they are not, are dropped.
 * Only those two are certain to be remembered. Beyond that, G4 may come whenever
 * some node's WAIT could still count, a quorum may come with any G4, a run may give
 * 1 at any time, and any pulse may lead to WAIT. So the liar has more than its due.
 */

#include "timers.pml"

#define SEER 0

#define MAIN   0  /* + node: T1 */
#define AUX    3  /* + node: Tlisten or T2 */
#define HEARD  6  /* + node: how long it counts the WAIT that came first */
#define WAITS  9  /* + link */
#define FLYING 15 /* until the last WAIT of any node has arrived */
#define COUNTS 16 /* and then, until it counts nowhere */
#define ENTRY  17
#define SKEW   18

/* Outside a joint run, a node may go between listen and run at any time: both are loose. */
mtype = { loose, read, input, joint, left };
mtype aux[NODES];
byte sent;         /* the senders of the two WAITs */
byte heard[NODES]; /* how many of them have come */

#define ALL_HEARD (heard[0] == 2 && heard[1] == 2 && heard[2] == 2)
#define NONE_IS(s) (aux[0] != s && aux[1] != s && aux[2] != s)
#define G4_POSSIBLE (RUNNING(FLYING) || RUNNING(COUNTS))

inline startT2(v) {
	aux[v] = input;
	start(AUX + v, T2)
}

inline g4(v) {
	if
	:: aux[v] == loose || aux[v] == left -> aux[v] = read; start_at_most(AUX + v, TLISTEN)
	:: aux[v] == input -> startT2(v)
	:: else
	fi
}

inline hear(v) {
	heard[v]++;
	if
	:: heard[v] == 1 && v == SEER -> start_at_most(HEARD + v, TQUORUM)
	:: heard[v] == 1 && v != SEER -> start_at_least(HEARD + v, TLISTEN)
	:: heard[v] == 2 && RUNNING(HEARD + v) -> stop(HEARD + v); g4(v)
	:: else
	fi;
	when(ALL_HEARD, claim(g4_everywhere, NONE_IS(loose)))
}

inline sendWait() {
	stop(COUNTS);
	start(FLYING, DELAY)
}

inline sendWaitOfQuorum(v) {
	sendWait();
	ADD(sent, v);
	broadcast(WAITS, v);
	hear(v)
}

inline pulse(v) { start_at_most(MAIN + v, T1) }

inline enterRun(v) {
	if
	:: !ALL_HEARD -> aux[v] = loose
	:: else ->
		when(NONE_IS(joint), start_at_least(ENTRY, TAU));
		aux[v] = joint;
		when(NONE_IS(input) && NONE_IS(read), stop(ENTRY))
	fi
}

/* By lemma 1 they leave within SIGMA. */
inline leaveRun(v) {
	when(NONE_IS(left), start_at_most(SKEW, SIGMA));
	aux[v] = left;
	start_at_least(MAIN + v, T1);
	when(NONE_IS(joint), goal(all_leave); finish())
}

inline anyState(v) {
	start_at_most(MAIN + v, T1);
	when(aux[v] == read, start_at_most(AUX + v, TLISTEN));
	when(aux[v] == input, start_at_most(AUX + v, T2))
}

inline begin(v) {
	anyState(0); anyState(1); anyState(2);
	stop(MAIN + v);
	sendWaitOfQuorum(v)
}

inline lateG4(v) { broken(no_g4_in_the_run) }
inline lateEntry() { broken(entries_within_tau) }
inline forget(v) { when(v == SEER, finish()) }
inline allArrived() { start_at_most(COUNTS, TLISTEN) }
inline readEnds(v) { goal(read_runs_out); startT2(v) }

#define ANY_AUX(v) if :: aux[v] = loose :: aux[v] = read :: aux[v] = input fi

#define NODE(v) \
	ANY_TIME(aux[v] == loose && !RUNNING(MAIN + v), pulse(v)) \
	AT_END(MAIN + v, skip) \
	AT_END(MAIN + v, sendWait()) \
	AT_END_IF(MAIN + v, SIZE(sent) == 1 && !HAS(sent, v), sendWaitOfQuorum(v)) \
	ANY_TIME(G4_POSSIBLE && aux[v] != joint, g4(v)) \
	ANY_TIME(G4_POSSIBLE && aux[v] == joint, lateG4(v)) \
	ANY_TIME(G4_POSSIBLE && aux[v] == read, startT2(v)) \
	AT_END_IF(AUX + v, aux[v] == read, readEnds(v)) \
	AT_END_IF(AUX + v, aux[v] == input, enterRun(v)) \
	ANY_TIME(aux[v] == joint && !RUNNING(ENTRY), leaveRun(v)) \
	AT_END(HEARD + v, forget(v))
#define WIRE(from, v) AT_END(WAITS + LINK(from, v), hear(v))

active proctype cluster() {
	ANY_AUX(0); ANY_AUX(1); ANY_AUX(2);
	if
	:: FIRST(begin(SEER))
	:: FIRST(begin(1)) /* which is like node 2 */
	fi;
	do
	AT_END(FLYING, allArrived())
	AT_END(COUNTS, skip)
	AT_END(ENTRY, lateEntry())
	EACH_NODE(NODE)
	EACH_LINK(WIRE)
	od
}
