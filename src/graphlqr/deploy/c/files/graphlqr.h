/* What all nodes of an export share. Each node_I.h lists its own signals, units and links.
 *
 * A device needs graphlqr.h, graphlqr_runtime.h and its own node_I.h and node_I.c, in C99 with libm.
 * Nothing is allocated, and nothing is global. Call these once in every period, shown for node 0:
 *
 *     static node_0 node;
 *     node_0_init(&node);                                  once, at power-up
 *
 *     node.reference[0] = ...;                             set points, disturbances and the mode
 *     node_0_begin(&node, measurements);
 *     for (int round = 0; round < NODE_0_ROUNDS; round++) {
 *         for (int k = 0; k < NODE_0_LISTENERS; k++) {
 *             size_t length = node_0_pack(&node, k, packet);
 *             if (length) send(node_0_listeners[k], packet, length);
 *         }
 *         while (the round's time is not up && (length = receive(packet)))
 *             node_0_receive(&node, packet, length);
 *         node_0_end_round(&node);
 *     }
 *     unsigned faults = node_0_finish(&node, inputs);      then apply the inputs
 *
 * Packets may be lost, damaged, repeated, late or out of order. No function waits, and none may
 * interrupt another on the same node. Between steps, node_0_receive may be called too.
 *
 * A link with a delay of d steps uses the newest message that is at least d steps old. All nodes
 * count steps from 0. When one restarts, or a counter wraps, each link finds its place again by
 * itself, but its delay may then be anything from 0 to 2d. To keep it exact, set node.time
 * from a clock that all nodes share: after init, after restore, and after a period that was missed.
 *
 * A packet, with every field little-endian:
 *
 *     bytes 0-3    the design: a number that all nodes of one export share
 *           4-7    the speaker's index
 *           8-11   the listener's index
 *           12-15  the speaker's step
 *           16-17  the round, from 0
 *           18     the bytes of each number: 8, or 4 with GRAPHLQR_FLOAT
 *           19     the version of this layout: 1
 *           20-    the numbers, in IEEE 754. node_I.h says how many.
 *     last four    the CRC-32 of all before it, as in Ethernet and zlib
 *
 * The checksum finds damage, and does not stop a forger.
 */
#ifndef GRAPHLQR_H
#define GRAPHLQR_H

#include <stddef.h>
#include <stdint.h>

/* Define GRAPHLQR_FLOAT for single precision, on all nodes that talk to each other. */
#ifdef GRAPHLQR_FLOAT
typedef float graphlqr_real;
#else
typedef double graphlqr_real;
#endif

#define GRAPHLQR_HEADER_BYTES 20
#define GRAPHLQR_PACKET_BYTES(numbers) (GRAPHLQR_HEADER_BYTES + (numbers) * sizeof(graphlqr_real) + 4)

/* C has no empty array. */
#define GRAPHLQR_ROOM(count) ((count) > 0 ? (count) : 1)

/* Where a node's inputs come from. You set node.mode to one of the first three, and node.source
 * tells which one was used. After a switch to LAW or LOCAL the first command equals the last one,
 * and the difference then fades. Sums run only under LAW. */
enum graphlqr_source {
    GRAPHLQR_LAW,      /* Automatic. */
    GRAPHLQR_MANUAL,   /* node.manual, within the limits. NAN keeps the last command. */
    GRAPHLQR_TRACKING, /* node.manual is what something else applies, to take over from. */
    GRAPHLQR_LOCAL,    /* A link is dead, so the fallback law acts. */
    GRAPHLQR_HELD,     /* The law gave no number, so the last command stays. */
    GRAPHLQR_SAFE      /* The safe output. */
};

/* The bits of what node_I_finish returns. Each clears by itself when its cause has gone. */
enum graphlqr_fault {
    GRAPHLQR_BAD_SAMPLE = 1,  /* A value was NAN or out of range, so its last good one is used. */
    GRAPHLQR_DEAD_SENSOR = 2, /* A measurement has been so for longer than the timeout. The node
                               * gives its safe output, and sends nothing. */
    GRAPHLQR_DEAD_LINK = 4,   /* A speaker has been silent for that long: see node.dead_link. */
    GRAPHLQR_LAW_FAILED = 8   /* The law gave no number, so its memory was cleared. */
};

/* Private: the state of one speaker's messages in one round. */
typedef struct {
    uint32_t offset, stale_stamp, stale_time;
    int32_t age, silence, transit;
    uint8_t is_stale;
} graphlqr_channel;

#endif
