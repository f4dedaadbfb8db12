/* Continuous time for timers.pml.
 *
 * A zone is a set of values for the running timers' remaining times, given as an
 * upper bound on the difference of each two (Berthomieu and Menasche's state
 * classes). The bounds are always the tightest, so inclusion is a comparison.
 * Spin's state holds only a zone's number, and the zones themselves are kept here.
 */

#include <stddef.h>

extern int readtrail; /* set while Spin replays a counterexample */

enum { NOW = 31, NEVER = 1 << 30, BUCKETS = 1 << 22, MOST_ZONES = 1 << 25 };

/* The bytes of the model's global variables. */
#define KEY offsetof(State, sv)

struct zone {
	struct zone *next; /* of the same family */
	int number, covered;
	int first;    /* the timers that can end before any other */
	int bounds[]; /* between NOW and the running timers */
};

/* A family is the zones that have been seen with the same values of the variables. */
struct family {
	struct family *next; /* in the same bucket */
	struct zone *zones;
	char key[KEY];
};

static struct zone *zones[MOST_ZONES];
static struct family *buckets[BUCKETS];
static int zone_count;

/* The zone that a step works on: timer i ends at most bound[i][j] after timer j. */
static int bound[NOW + 1][NOW + 1];

#define EACH_OF(i, set) for (unsigned rest = (set), i; rest && (i = __builtin_ctz(rest), 1); rest &= rest - 1)
#define EACH_TIMER(i) EACH_OF(i, now.running)
#define EACH(i) EACH_OF(i, now.running | 1u << NOW)

static int least(int a, int b) { return a < b ? a : b; }

static int plus(int a, int b) { return a == NEVER || b == NEVER ? NEVER : a + b; }

static void quit(const char *why, const char *what) {
	printf("cannot go on: %s%s\n", why, what);
	exit(1);
}

static void *allocate(size_t size) {
	static size_t total;
	void *p = calloc(1, size);
	if (!p || (total += size) > (size_t)MEMLIM << 20 || zone_count == MOST_ZONES - 1)
		quit("out of memory for zones", "");
	return p;
}

/* A later zone may hold all of this one, and then its steps stand for these. */
#define COVERED zones[now.zone]->covered

static void load_zone(void) {
	const int *next = zones[now.zone]->bounds;
	EACH(i) EACH(j) bound[i][j] = *next++;
}

/* Keeps the values in which no timer ends before t. */
static void put_first(int t) {
	EACH_TIMER(i) EACH(j) bound[t][j] = least(bound[t][j], bound[i][j]);
	EACH(i) EACH(j) bound[i][j] = least(bound[i][j], plus(bound[i][t], bound[t][j]));
}

static void end_timer(int t) {
	put_first(t);
	EACH_TIMER(i) bound[i][NOW] = bound[i][t], bound[NOW][i] = bound[t][i];
	now.running &= ~(1u << t);
}

static void begin_timer(int t, int shortest, int longest) {
	if (t >= NOW)
		quit("too many timers", "");
	now.running &= ~(1u << t);
	EACH(i) bound[t][i] = plus(longest, bound[NOW][i]), bound[i][t] = plus(bound[i][NOW], -shortest);
	bound[t][t] = 0;
	now.running |= 1u << t;
}

/* Adds every later moment, until some timer ends. */
static void let_time_pass(void) {
	EACH_TIMER(j) {
		bound[NOW][j] = 0;
		EACH_TIMER(i) bound[NOW][j] = least(bound[NOW][j], bound[i][j]);
	}
}

static struct family *find_family(void) {
	unsigned hash = 0;
	for (size_t i = 0; i < KEY; i++)
		hash = (hash ^ ((unsigned char *)&now)[i]) * 16777619;
	struct family **at = &buckets[(hash ^ hash >> 15) % BUCKETS];
	while (*at && memcmp((*at)->key, &now, KEY))
		at = &(*at)->next;
	if (!*at)
		memcpy((*at = allocate(sizeof **at))->key, &now, KEY);
	return *at;
}

static int lies_in(const int *inner, const int *outer, int size) {
	for (int i = 0; i < size; i++)
		if (inner[i] > outer[i])
			return 0;
	return 1;
}

/* A zone that lies in a known one takes its number, so Spin sees a known state. */
static void store_zone(void) {
	int bounds[(NOW + 1) * (NOW + 1)], size = 0;
	let_time_pass();
	EACH(i) EACH(j) bounds[size++] = bound[i][j];
	now.zone = now.first = 0;
	struct family *family = find_family();
	for (struct zone **at = &family->zones, *z; !readtrail && (z = *at);) {
		if (lies_in(bounds, z->bounds, size)) {
			*at = z->next, z->next = family->zones, family->zones = z; /* it will likely serve again */
			now.zone = z->number, now.first = z->first;
			return;
		}
		if ((z->covered = lies_in(z->bounds, bounds, size)))
			*at = z->next;
		else
			at = &z->next;
	}
	struct zone *z = allocate(sizeof *z + size * sizeof *bounds);
	memcpy(z->bounds, bounds, size * sizeof *bounds);
	z->next = family->zones, family->zones = z;
	EACH_TIMER(t) z->first |= (bound[NOW][t] == 0) << t;
	now.zone = z->number = ++zone_count, now.first = z->first;
	zones[now.zone] = z;
}

/* A window comes from the environment, as its shortest and its longest true time. */
static void read_window(const char *name, int *shortest, int *longest) {
	const char *text = getenv(name);
	if (!text || sscanf(text, "%d %d", shortest, longest) != 2 || *shortest < 0 || *shortest > *longest || *longest >= NEVER / 2)
		quit("no window ", name);
}

#define START(t, window, from, to) { \
	static int shortest, longest = -1; \
	if (longest < 0) \
		read_window(#window, &shortest, &longest); \
	begin_timer(t, from, to); \
}

#define SAY_ONCE(what, name) { static int said; if (!said) said = printf(#what " " #name "\n"); }
#define TRACE(action) if (readtrail) puts("step " #action)
