/* All that a node does besides its law. Each node_I.c includes this after its own sizes and tables,
 * so the compiler drops whatever that node does not use. It does what runtime.py does. */

#include <math.h>
#include <string.h>

#ifdef __FAST_MATH__
#error "-ffast-math would remove the checks for NAN"
#endif

#ifdef GRAPHLQR_FLOAT
#define MATH(function) function##f
typedef uint32_t real_bits;
#else
#define MATH(function) function
typedef uint64_t real_bits;
#endif

/* This fails to compile where a double is not 64 bits wide. Define GRAPHLQR_FLOAT there. */
typedef char real_has_its_width[sizeof(real) == sizeof(real_bits) ? 1 : -1];

#define LONGEST 0x3fffffff /* Counts of steps stop here. */
#define BLOCKED 2          /* The flag of an input that does not follow the law. */
#define PACKET_VERSION 1

static void law(node_state *node, int stage);

/* Arithmetic for laws. */

static inline real identity(real z) { return z; }
static inline real larger(real a, real b) { return a > b || isnan(a) ? a : b; }
static inline real relu(real z) { return larger(z, 0); }
static inline real leaky_relu(real z) { return larger(z, (real)0.01 * z); }
static inline real softsign(real z) { return z / (1 + MATH(fabs)(z)); }
static inline real sigmoid(real z) { return (1 + MATH(tanh)(z / 2)) / 2; }
static inline real softplus(real z) { return relu(z) + MATH(log1p)(MATH(exp)(-MATH(fabs)(z))); }
static inline real hyperbolic_tangent(real z) { return MATH(tanh)(z); }

static inline void apply(real (*function)(real), real *values, int count)
{
    for (int i = 0; i < count; i++) values[i] = function(values[i]);
}

static inline void copy(real *out, const real *in, int count)
{
    for (int i = 0; i < count; i++) out[i] = in[i];
}

static inline void add_scaled(real *out, real weight, const real *in, int count)
{
    for (int i = 0; i < count; i++) out[i] += weight * in[i];
}

/* out += matrix · in, for a matrix that is stored row by row. */
static inline void add_product(real *out, const real *matrix, const real *in, int rows, int columns)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) out[i] += matrix[i * columns + j] * in[j];
}

/* Put new values at the front of a history, and let the oldest drop out. */
static inline void push(real *history, int length, const real *values, int count)
{
    for (int i = length - 1; i >= count; i--) history[i] = history[i - count];
    copy(history, values, count < length ? count : length);
}

static inline real clipped(real value, real low, real high)
{
    return value < low ? low : value > high ? high : value;
}

/* Of a value in typical sizes. False for NAN too. */
static inline int is_plausible(real value) { return MATH(fabs)(value) <= (real)1e9; }

static inline int32_t one_more(int32_t count) { return count < LONGEST ? count + 1 : count; }

/* Packets. */

static uint32_t crc32_of(const uint8_t *bytes, size_t length)
{
    static const uint32_t of_four_bits[16] = {
        0x00000000, 0x1db71064, 0x3b6e20c8, 0x26d930ac, 0x76dc4190, 0x6b6b51f4, 0x4db26158, 0x5005713c,
        0xedb88320, 0xf00f9344, 0xd6d6a3e8, 0xcb61b38c, 0x9b64c2b0, 0x86d3d2d4, 0xa00ae278, 0xbdbdf21c,
    };
    uint32_t crc = 0xffffffff;
    for (size_t i = 0; i < length; i++) {
        crc ^= bytes[i];
        crc = (crc >> 4) ^ of_four_bits[crc & 15];
        crc = (crc >> 4) ^ of_four_bits[crc & 15];
    }
    return ~crc;
}

static void put_bytes(uint8_t *bytes, real_bits value, int count)
{
    for (int i = 0; i < count; i++, value >>= 8) bytes[i] = (uint8_t)value;
}

static real_bits get_bytes(const uint8_t *bytes, int count)
{
    real_bits value = 0;
    for (int i = count - 1; i >= 0; i--) value = value << 8 | bytes[i];
    return value;
}

static real number_in(const uint8_t *packet, int index)
{
    real_bits bits = get_bytes(packet + GRAPHLQR_HEADER_BYTES + index * sizeof(real), sizeof(real));
    real value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static int has_its_checksum(const uint8_t *bytes, size_t length)
{
    return get_bytes(bytes + length - 4, 4) == crc32_of(bytes, length - 4);
}

static size_t pack(const node_state *node, int listener, uint8_t *packet)
{
    if (listener < 0 || listener >= LISTENERS || node->round >= ROUNDS) return 0;
    const int *start = sent_start + node->round * LISTENERS + listener;
    const int count = start[1] - start[0];
    if (count == 0 || (node->faults & GRAPHLQR_DEAD_SENSOR)) return 0;
    put_bytes(packet, DESIGN, 4);
    put_bytes(packet + 4, INDEX, 4);
    put_bytes(packet + 8, listeners[listener], 4);
    put_bytes(packet + 12, node->time, 4);
    put_bytes(packet + 16, (real_bits)node->round, 2);
    packet[18] = sizeof(real);
    packet[19] = PACKET_VERSION;
    size_t length = GRAPHLQR_HEADER_BYTES;
    for (int i = 0; i < count; i++, length += sizeof(real)) {
        real_bits bits;
        memcpy(&bits, &node->work[sent[start[0] + i]], sizeof bits);
        put_bytes(packet + length, bits, sizeof(real));
    }
    put_bytes(packet + length, crc32_of(packet, length), 4);
    return length + 4;
}

/* Channels. Channel c has the messages of speaker c % SPEAKERS in round c / SPEAKERS. Its slot 0 is
 * the message in use, and slot k is due in k steps. */

static inline int delay_of(int c) { return speaker_delay[c % GRAPHLQR_ROOM(SPEAKERS)]; }

static inline real *slot_of(node_state *node, int c, int k)
{
    return node->messages + first_number[c] + k * message_size[c];
}

/* The slot for a message with this stamp, or -1 if it is too old.
 *
 * Its age is this node's step less the speaker's, less an offset between the two counters. That is
 * zero until a message comes from the future, or old ones come in two steps running. One of the two
 * nodes has then restarted. */
static int slot_for(node_state *node, int c, uint32_t stamp)
{
    graphlqr_channel *channel = &node->channels[c];
    const int delay = delay_of(c);
    const uint32_t half = 0x80000000u;
    uint32_t age = node->time - stamp - channel->offset;
    if (age >= (uint32_t)channel->age) {
        const uint32_t rise = stamp - channel->stale_stamp;
        const int is_second = channel->is_stale && channel->stale_time != node->time;
        if (age < half && !(is_second && rise > 0 && rise < half)) {
            channel->is_stale = 1;
            channel->stale_stamp = stamp;
            channel->stale_time = node->time;
            return -1;
        }
        age = (uint32_t)channel->transit;
        channel->offset = node->time - stamp - age;
        channel->age = delay + 1;
    }
    channel->is_stale = 0;
    if (age <= (uint32_t)delay) channel->transit = (int32_t)age;
    if (age < (uint32_t)delay) return delay - (int)age;
    channel->age = (int32_t)age;
    channel->silence = 0;
    return 0;
}

static int receive(node_state *node, const uint8_t *packet, size_t length)
{
    if (length < GRAPHLQR_PACKET_BYTES(0) || !has_its_checksum(packet, length)) return 0;
    if (get_bytes(packet, 4) != DESIGN || get_bytes(packet + 8, 4) != INDEX) return 0;
    if (packet[18] != sizeof(real) || packet[19] != PACKET_VERSION) return 0;
    const long round = (long)get_bytes(packet + 16, 2);
    int link = 0;
    while (link < SPEAKERS && speakers[link] != get_bytes(packet + 4, 4)) link++;
    if (link >= SPEAKERS || round >= ROUNDS) return 0;
    const int c = (int)round * SPEAKERS + link;
    if (length != GRAPHLQR_PACKET_BYTES(message_size[c])) return 0;
    for (int i = 0; i < message_size[c]; i++)
        if (!is_plausible(number_in(packet, i))) return 0;
    const int k = slot_for(node, c, (uint32_t)get_bytes(packet + 12, 4));
    if (k >= 0) {
        for (int i = 0; i < message_size[c]; i++) slot_of(node, c, k)[i] = number_in(packet, i);
        node->is_filled[first_slot[c] + k] = 1;
    }
    return 1;
}

/* Hand the law each message that is due, or zeros if its link is dead. */
static void end_round(node_state *node)
{
    if (node->round >= ROUNDS) return;
    for (int link = 0; link < SPEAKERS; link++) {
        const int c = node->round * SPEAKERS + link;
        const int is_dead = message_size[c] > 0 && node->channels[c].silence > TIMEOUT;
        real *heard = node->work + heard_at[c];
        if (is_dead) {
            node->dead_link[link] = 1;
            node->faults |= GRAPHLQR_DEAD_LINK;
        } else {
            copy(heard, slot_of(node, c, 0), message_size[c]);
        }
        /* The first round's messages end in the flags of other nodes' inputs. */
        const int flags = node->round == 0 ? first_flag[link + 1] - first_flag[link] : 0;
        for (int i = 0; i < flags; i++)
            node->flags[first_flag[link] + i] = is_dead ? BLOCKED : heard[message_size[c] - flags + i];
    }
    law(node, ++node->round);
}

static void tick(node_state *node)
{
    node->time++;
    for (int c = 0; c < ROUNDS * SPEAKERS; c++) {
        graphlqr_channel *channel = &node->channels[c];
        uint8_t *is_filled = node->is_filled + first_slot[c];
        const int delay = delay_of(c);
        channel->age = one_more(channel->age);
        channel->silence = one_more(channel->silence);
        for (int k = 1; k <= delay; k++) {
            if (is_filled[k]) copy(slot_of(node, c, k - 1), slot_of(node, c, k), message_size[c]);
            if (is_filled[k] && k == 1) {
                channel->age = delay;
                channel->silence = 0;
            }
            is_filled[k - 1] = is_filled[k];
            is_filled[k] = 0;
        }
    }
}

/* The start of a step. */

static void init(node_state *node)
{
    memset(node, 0, sizeof *node);
    node->round = ROUNDS;
    copy(node->samples, measurement_rest, MEASUREMENTS);
    copy(node->reference, reference_rest, SUMS);
    copy(node->wanted, reference_rest, SUMS);
    copy(node->ramp, reference_rest, SUMS);
    copy(node->command, input_rest, INPUTS);
    copy(node->applied, input_rest, INPUTS);
    for (int i = 0; i < INPUTS; i++) node->manual[i] = NAN;
    for (int age = 0; age <= LONGEST_WAIT; age++) copy(node->demands + age * INPUTS, input_rest, INPUTS);
    for (int c = 0; c < ROUNDS * SPEAKERS; c++) {
        node->channels[c].age = delay_of(c) + 1;
        node->channels[c].silence = -delay_of(c);
        node->channels[c].transit = delay_of(c);
    }
}

/* Keep sample i, unless it is bad. True if it has been bad for longer than the timeout. */
static int sample(node_state *node, int i, real value, real rest, real size)
{
    if (is_plausible((value - rest) / size)) {
        node->samples[i] = value;
        node->sample_ages[i] = 0;
    } else {
        node->sample_ages[i] = one_more(node->sample_ages[i]);
        node->faults |= GRAPHLQR_BAD_SAMPLE;
    }
    return node->sample_ages[i] > TIMEOUT;
}

/* Out of automatic a ramp waits at the measured value, so as to start from there. */
static void move_set_points(node_state *node)
{
    for (int s = 0; s < SUMS; s++) {
        const real last = node->ramp[s], most = reference_rate[s];
        if (is_plausible((node->reference[s] - reference_rest[s]) / reference_size[s]))
            node->wanted[s] = node->reference[s];
        else
            node->faults |= GRAPHLQR_BAD_SAMPLE;
        if (node->mode != GRAPHLQR_LAW && !isinf(most)) {
            node->ramp[s] = reference_rest[s];
            add_product(node->ramp + s, held + s * MEASUREMENTS, node->errors, 1, MEASUREMENTS);
        } else {
            node->ramp[s] = clipped(node->wanted[s], last - most, last + most);
        }
        node->known[s] = node->ramp[s] - reference_rest[s];
    }
}

static void begin(node_state *node, const real *measurements)
{
    node->faults = 0;
    node->round = 0;
    memset(node->dead_link, 0, sizeof node->dead_link);
    memset(node->work, 0, sizeof node->work);
    for (int i = 0; i < MEASUREMENTS; i++) {
        const int is_valid = measurements[i] >= measurement_min[i] && measurements[i] <= measurement_max[i];
        if (sample(node, i, is_valid ? measurements[i] : NAN, measurement_rest[i], measurement_size[i]))
            node->faults |= GRAPHLQR_DEAD_SENSOR;
        node->errors[i] = node->samples[i] - measurement_rest[i];
    }
    for (int i = 0; i < DISTURBANCES; i++) {
        const int is_dead = sample(node, MEASUREMENTS + i, node->disturbance[i], 0, disturbance_size[i]);
        node->known[SUMS + i] = is_dead ? 0 : node->samples[MEASUREMENTS + i];
    }
    move_set_points(node);
    real *signals = node->work + SIGNALS;
    for (int i = 0; i < MEASUREMENTS; i++) {
        for (int s = 0; s < SUMS; s++) node->errors[i] -= reference_map[i * SUMS + s] * node->known[s];
        node->errors[i] /= measurement_size[i];
        signals[measurement_slot[i]] = node->errors[i];
    }
    for (int s = 0; s < SUMS; s++) signals[sum_slot[s]] = node->sums[s];
    add_product(signals, signal_feedforward, node->known, SIGNAL_WIDTH, FED_FORWARD);
    copy(node->work + FLAGS, node->flags, KNOWN_FLAGS);
    law(node, 0);
}

/* The end of a step. */

static void check_law(node_state *node, const real *outputs)
{
    int is_sound = 1;
    for (int i = 0; i < INPUTS; i++) is_sound &= is_plausible(outputs[i]);
    for (int i = 0; i < MEMORY; i++) is_sound &= is_plausible(node->memory[i]);
    node->failures = is_sound ? 0 : one_more(node->failures);
    if (!is_sound) {
        memset(node->memory, 0, sizeof node->memory);
        node->faults |= GRAPHLQR_LAW_FAILED;
    }
}

static int source_of(const node_state *node)
{
    const int is_cut_off = (node->faults & GRAPHLQR_DEAD_LINK) != 0;
    if (node->mode == GRAPHLQR_TRACKING) return GRAPHLQR_TRACKING;
    if (node->mode != GRAPHLQR_LAW) return GRAPHLQR_MANUAL;
    if (node->faults & GRAPHLQR_DEAD_SENSOR) return GRAPHLQR_SAFE;
    if (is_cut_off && FALLS_BACK_TO_SAFE) return GRAPHLQR_SAFE;
    if (is_cut_off && HAS_LOCAL_GAIN) return GRAPHLQR_LOCAL;
    if (node->failures) return node->failures > TIMEOUT ? GRAPHLQR_SAFE : GRAPHLQR_HELD;
    return is_cut_off ? GRAPHLQR_LOCAL : GRAPHLQR_LAW;
}

/* Input i before any limit. output is the law's, in typical sizes. */
static real demand_of(node_state *node, int i, real output, int has_switched)
{
    if (node->source == GRAPHLQR_MANUAL || node->source == GRAPHLQR_TRACKING) {
        if (is_plausible((node->manual[i] - input_rest[i]) / input_size[i])) return node->manual[i];
        node->faults |= GRAPHLQR_BAD_SAMPLE;
        return node->command[i];
    }
    if (node->source == GRAPHLQR_HELD) return node->command[i];
    if (node->source == GRAPHLQR_SAFE) return safe_output[i];
    if (node->source == GRAPHLQR_LOCAL && HAS_LOCAL_GAIN) {
        output = 0;
        add_product(&output, local_gain + i * MEASUREMENTS, node->errors, 1, MEASUREMENTS);
    }
    const real demand = input_rest[i] + output * input_size[i];
    node->offset[i] = has_switched ? node->command[i] - demand : fade * node->offset[i];
    return demand + node->offset[i];
}

/* Within the rate limit, and then within the range. */
static real limited(int i, real value, real last)
{
    value = clipped(value, last - input_rate[i], last + input_rate[i]);
    return clipped(value, input_min[i], input_max[i]);
}

static void actuate(node_state *node, int i, real demand)
{
    real *demands = node->demands + i;
    if (node->source == GRAPHLQR_TRACKING) {
        /* It is applied already, so no rate limit or delay is left to wait for. */
        node->applied[i] = node->command[i] = demand = clipped(demand, input_min[i], input_max[i]);
        for (int age = 0; age <= LONGEST_WAIT; age++) demands[age * INPUTS] = demand;
    }
    for (int age = LONGEST_WAIT; age > 0; age--) demands[age * INPUTS] = demands[(age - 1) * INPUTS];
    demands[0] = demand;
    const real due = demands[input_delay[i] * INPUTS];
    const int beyond = (due > input_max[i]) - (due < input_min[i]);
    node->flags[i] = (real)(node->source == GRAPHLQR_LAW ? beyond : BLOCKED);
    node->command[i] = limited(i, demand, node->command[i]);
    node->applied[i] = limited(i, due, node->applied[i]);
}

/* A sum stops while it would push an input that it watches further past its limit, while one of those
 * does not follow the law, and while a measurement is bad. */
static void integrate(node_state *node)
{
    /* With a dead link, what it relays no longer reaches the inputs whose flags it passes on. */
    if (node->faults & GRAPHLQR_DEAD_LINK)
        for (int f = 0; f < KNOWN_FLAGS; f++) node->flags[f] = BLOCKED;
    if (node->source != GRAPHLQR_LAW) return;
    for (int i = 0; i < MEASUREMENTS; i++)
        if (node->sample_ages[i] > 0) return;
    for (int s = 0; s < SUMS; s++) {
        real change = 0;
        int stops = 0;
        add_product(&change, sum_rate + s * MEASUREMENTS, node->errors, 1, MEASUREMENTS);
        for (int f = 0; f < KNOWN_FLAGS; f++) {
            const real way = pushes[s * KNOWN_FLAGS + f], flag = node->flags[f];
            stops |= way != 0 && (flag == BLOCKED || change * way * flag > 0);
        }
        if (!stops) node->sums[s] += change;
    }
}

static unsigned finish(node_state *node, real *inputs)
{
    real outputs[GRAPHLQR_ROOM(INPUTS)] = {0};
    while (node->round < ROUNDS) end_round(node);
    for (int i = 0; i < INPUTS; i++) outputs[i] = node->work[OUTPUTS + input_slot[i]];
    add_product(outputs, input_feedforward, node->known, INPUTS, FED_FORWARD);
    check_law(node, outputs);
    const int last = node->source;
    node->source = source_of(node);
    for (int i = 0; i < INPUTS; i++) actuate(node, i, demand_of(node, i, outputs[i], node->source != last));
    integrate(node);
    tick(node);
    copy(inputs, node->applied, INPUTS);
    return node->faults;
}

/* A saved state: the node's fingerprint, its bytes, and their checksum. */

static void save(const node_state *node, uint8_t *bytes)
{
    put_bytes(bytes, FINGERPRINT, 4);
    memcpy(bytes + 4, node, sizeof *node);
    put_bytes(bytes + 4 + sizeof *node, crc32_of(bytes, 4 + sizeof *node), 4);
}

static int restore(node_state *node, const uint8_t *bytes, size_t length)
{
    if (length != sizeof *node + 8 || !has_its_checksum(bytes, length)) return 0;
    if (get_bytes(bytes, 4) != FINGERPRINT) return 0;
    memcpy(node, bytes + 4, sizeof *node);
    node->round = ROUNDS;
    return 1;
}
