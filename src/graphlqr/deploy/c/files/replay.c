/* Run all the nodes in one process.
 *
 *     ./replay < steps.txt                              a line of inputs for each line of lines.h
 *     ./replay expected.txt < steps.txt                 compare with those, and fail if they differ
 *
 * Each line is answered at once, so a simulator can close the loop through two pipes. Faults go to
 * standard error as they begin. */

#include <math.h>

#include "lines.h"

/* The largest difference allowed, in an input's typical size or its own size if that is larger. */
#define TOLERANCE (sizeof(graphlqr_real) == 8 ? 1e-8 : 1e-3)

static network all;

static void compare(FILE *expected)
{
    static double inputs[MOST_NUMBERS];
    if (read_numbers(expected, inputs) != NETWORK_INPUTS) give_up("the expected inputs do not fit");
    for (int i = 0; i < NETWORK_INPUTS; i++) {
        const double size = fmax(network_input_size[i], fabs(inputs[i] - network_input_rest[i]));
        if (!(fabs(all.inputs[i] - inputs[i]) <= TOLERANCE * size))
            give_up("an input differs from the expected one");
    }
}

int main(int count, char **arguments)
{
    static unsigned earlier[NETWORK_NODES];
    long steps = 0;
    FILE *expected = NULL;
    if (count > 1 && !(expected = fopen(arguments[1], "r"))) {
        perror(arguments[1]);
        return 2;
    }
    network_init(&all);
    for (; read_step(&all); steps++) {
        network_step(&all);
        for (int i = 0; i < NETWORK_NODES; i++) {
            if (all.faults[i] & ~earlier[i])
                fprintf(stderr, "line %ld: node %d has faults %u\n", line_number, i, all.faults[i]);
            earlier[i] = all.faults[i];
        }
        if (expected) {
            compare(expected);
        } else {
            print_inputs(&all);
            putchar('\n');
            fflush(stdout);
        }
    }
    if (expected) {
        static double rest[MOST_NUMBERS];
        if (read_numbers(expected, rest)) give_up("more steps were expected");
        printf("All %ld steps give the expected inputs.\n", steps);
        fclose(expected);
    }
    return 0;
}
