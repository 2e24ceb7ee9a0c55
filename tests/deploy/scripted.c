/* One node, on packets from a script. After each line of lines.h comes one for each round: the
 * number of packets that arrive, and then each one's length and bytes. It prints each packet that
 * it sends and each step's result. The node is saved, wiped and restored before every step. */

#include <string.h>

#include "lines.h"

static network all;

static long next_number(void)
{
    long value;
    if (scanf("%ld", &value) != 1) give_up("the script ends too soon");
    return value;
}

int main(void)
{
    const network_node *node = &network_nodes[1];
    network_init(&all);
    while (read_step(&all)) {
        uint8_t saved[NODE_1_SAVED_BYTES];
        node_1_save(&all.node_1, saved);
        node_1_init(&all.node_1);
        saved[line_number % sizeof saved] ^= 4;
        if (node_1_restore(&all.node_1, saved, sizeof saved)) give_up("a damaged state was taken");
        saved[line_number % sizeof saved] ^= 4;
        if (!node_1_restore(&all.node_1, saved, sizeof saved)) give_up("a sound state was refused");

        node->begin(&all);
        for (int round = 0; round < NETWORK_ROUNDS; round++) {
            for (int k = 0; k < node->listener_count; k++) {
                uint8_t packet[NODE_1_PACKET_BYTES];
                const size_t length = node->pack(&all, k, packet);
                if (length) printf("sent ");
                for (size_t i = 0; i < length; i++) printf(i + 1 < length ? "%02x" : "%02x\n", packet[i]);
            }
            for (long left = next_number(); left > 0; left--) {
                const size_t length = (size_t)next_number();
                uint8_t *packet = malloc(length);
                for (size_t i = 0; i < length; i++) packet[i] = (uint8_t)next_number();
                node->receive(&all, packet, length);
                free(packet);
            }
            node->end_round(&all);
        }
        node->finish(&all);
        print_inputs(&all);
        printf(" %d %u\n", all.source[1], all.faults[1]);
    }
    return 0;
}
