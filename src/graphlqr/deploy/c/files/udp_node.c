/* Run one node over UDP, on a POSIX system.
 *
 *     ./udp_node INDEX WAIT_MS OWN_ADDRESS:PORT ADDRESS:PORT...
 *
 * The addresses after its own are those of its listeners, in order, or one for all of them. It first
 * prints its port, which the system chooses if you give 0. Each line of lines.h then starts a step,
 * of which it uses its own share. It answers with the plant's inputs, of which only its own are
 * set, and then its source and its faults. Each round lasts WAIT_MS, or until an empty packet comes. */

#define _POSIX_C_SOURCE 200809L

#include <arpa/inet.h>
#include <netinet/in.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#include "lines.h"

static network all;
static struct sockaddr_in peers[NETWORK_NODES];

static void usage(void)
{
    fputs("usage: udp_node INDEX WAIT_MS OWN_ADDRESS:PORT ADDRESS:PORT...\n", stderr);
    exit(2);
}

static long whole_number(const char *text, long most)
{
    char *end;
    const long value = strtol(text, &end, 10);
    if (end == text || *end || value < 0 || value > most) usage();
    return value;
}

static struct sockaddr_in address_of(char *text)
{
    struct sockaddr_in address;
    char *colon = strchr(text, ':');
    if (!colon) usage();
    *colon = '\0';
    memset(&address, 0, sizeof address);
    address.sin_family = AF_INET;
    address.sin_port = htons((uint16_t)whole_number(colon + 1, 65535));
    if (inet_pton(AF_INET, text, &address.sin_addr) != 1) usage();
    return address;
}

static double now_in_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e3 * (double)now.tv_sec + 1e-6 * (double)now.tv_nsec;
}

static void listen_until(double end, int own, const network_node *node)
{
    uint8_t packet[NETWORK_PACKET_BYTES + 1];
    struct pollfd waiting = {own, POLLIN, 0};
    for (double left; (left = end - now_in_ms()) > 0;) {
        if (poll(&waiting, 1, (int)left + 1) <= 0) continue;
        const ssize_t length = recv(own, packet, sizeof packet, 0);
        if (length == 0) return;
        if (length > 0) node->receive(&all, packet, (size_t)length);
    }
}

int main(int count, char **arguments)
{
    if (count < 4) usage();
    const long index = whole_number(arguments[1], NETWORK_NODES - 1);
    const long wait = whole_number(arguments[2], 3600000);
    const network_node *node = &network_nodes[index];
    const int peer_count = count - 4;
    if (peer_count != 1 && peer_count != node->listener_count) usage();
    for (int k = 0; k < peer_count; k++) peers[k] = address_of(arguments[4 + k]);

    struct sockaddr_in address = address_of(arguments[3]);
    socklen_t size = sizeof address;
    const int own = socket(AF_INET, SOCK_DGRAM, 0);
    if (own < 0 || bind(own, (struct sockaddr *)&address, size) ||
        getsockname(own, (struct sockaddr *)&address, &size)) {
        perror("udp_node");
        return 2;
    }
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);

    network_init(&all);
    while (read_step(&all)) {
        const double begun = now_in_ms();
        node->begin(&all);
        for (int round = 0; round < NETWORK_ROUNDS; round++) {
            for (int k = 0; k < node->listener_count; k++) {
                uint8_t packet[NETWORK_PACKET_BYTES];
                const size_t length = node->pack(&all, k, packet);
                const struct sockaddr_in *peer = &peers[peer_count == 1 ? 0 : k];
                /* A packet that cannot be sent is one more that is lost. */
                if (length) (void)sendto(own, packet, length, 0, (const struct sockaddr *)peer, sizeof *peer);
            }
            listen_until(begun + (round + 1) * (double)wait, own, node);
            node->end_round(&all);
        }
        node->finish(&all);
        print_inputs(&all);
        printf(" %d %u\n", all.source[index], all.faults[index]);
        fflush(stdout);
    }
    return 0;
}
