/* Lemma 1: a joint run is synchronous. This is rounds.go and the mail of run.go.
 *
 * The nodes enter within TAU, from any state: entering resets the machine, so
 * all that is left of the past is messages, of which the last comes within DELAY.
 */

#include "timers.pml"

#define LIAR 3

#define TIMER     0  /* + node: S0, S1, S2 or S3 */
#define PROPOSALS 3  /* + link */
#define MAIL      9  /* + node: until its round's message has reached both others */
#define STALE     12 /* until the last message from before the run has arrived */
#define ENTRY     13
#define SKEW      14
#define TOO_SOON  15
#define TOO_LATE  16

mtype = { outside, reset, begun, propose, ticked, ready, left };
mtype state[NODES] = outside;
byte proposed[NODES]; /* the set of senders; empty in the states that end by forgetting it */
byte round[NODES];    /* the number of ticks so far */

#define ALL_ARE(s)   (state[0] == s && state[1] == s && state[2] == s)
#define NONE_IS(s)   (state[0] != s && state[1] != s && state[2] != s)
#define LISTENING(v) (state[v] == begun || state[v] == ready || state[v] == propose)
#define AS_FAR_AS(v) ((round[0] >= round[v]) + (round[1] >= round[v]) + (round[2] >= round[v]))
#define LEAST_ROUND(r) (round[0] >= r && round[1] >= r && round[2] >= r)

/* The nodes are alike, so they may as well enter in order. */
inline enter(v) {
	state[v] = reset;
	start(TIMER + v, S0);
	when(v == NODES - 1, stop(ENTRY); start(STALE, DELAY); start_at_least(TOO_LATE, LONGEST_RUN))
}

inline enterFirst() {
	start_at_most(ENTRY, TAU);
	start_at_most(TOO_SOON, SHORTEST_RUN);
	enter(0)
}

inline enterLast() {
	when(state[1] == outside, enter(1));
	enter(2)
}

inline tick(v) {
	round[v]++;
	when(AS_FAR_AS(v) == 1, start_at_least(SKEW, SIGMA));
	when(AS_FAR_AS(v) == NODES, stop(SKEW));
	/* This closes a round. Everybody has sent its message, and that has arrived. */
	claim(mail_in_its_round, LEAST_ROUND(round[v] - 1) &&
		!(RUNNING(MAIL) && round[0] < round[v]) &&
		!(RUNNING(MAIL + 1) && round[1] < round[v]) &&
		!(RUNNING(MAIL + 2) && round[2] < round[v]) && !RUNNING(MAIL + v));
	if
	:: round[v] > ROUNDS ->
		claim(run_not_too_short, !RUNNING(TOO_SOON));
		state[v] = left;
		when(ALL_ARE(left), goal(all_leave); finish())
	:: else ->
		/* A node keeps the next round's messages, but only once it has left reset. */
		claim(mail_in_its_round, NONE_IS(outside) && NONE_IS(reset));
		state[v] = ticked;
		start(TIMER + v, S2);
		start(MAIL + v, DELAY)
	fi
}

inline sendPropose(v) {
	assert(!RUNNING(PROPOSALS + 2 * v) && !RUNNING(PROPOSALS + 2 * v + 1));
	state[v] = propose;
	stop(TIMER + v);
	ADD(proposed[v], v);
	broadcast(PROPOSALS, v)
}

inline tickOnQuorum(v) {
	when(state[v] == propose && SIZE(proposed[v]) >= QUORUM, proposed[v] = 0; tick(v))
}

inline onPropose(from, v) {
	if
	:: LISTENING(v) ->
		ADD(proposed[v], from);
		when(state[v] != propose && SIZE(proposed[v]) > FAULTS, goal(pulled_along); sendPropose(v));
		tickOnQuorum(v)
	:: else
	fi
}

inline onTimer(v) {
	if
	:: state[v] == reset ->
		claim(no_stale_messages, !RUNNING(ENTRY) && !RUNNING(STALE));
		state[v] = begun;
		start(TIMER + v, S1)
	:: state[v] == ticked ->
		state[v] = ready;
		start(TIMER + v, S3)
	:: else ->
		sendPropose(v);
		tickOnQuorum(v)
	fi
}

inline tooFarApart() { broken(ticks_within_skew) }
inline tooLate() { broken(run_not_too_long) }

#define NODE(v) \
	AT_END(TIMER + v, onTimer(v)) \
	AT_END(MAIL + v, skip) \
	ANY_TIME(LISTENING(v) && !HAS(proposed[v], LIAR), onPropose(LIAR, v))
#define WIRE(from, v) AT_END(PROPOSALS + LINK(from, v), onPropose(from, v))

active proctype cluster() {
	FIRST(enterFirst());
	do
	ANY_TIME(state[1] == outside, enter(1))
	AT_END(ENTRY, enterLast())
	AT_END(STALE, skip)
	AT_END(TOO_SOON, skip)
	AT_END(TOO_LATE, tooLate())
	AT_END(SKEW, tooFarApart())
	EACH_NODE(NODE)
	EACH_LINK(WIRE)
	od
}
