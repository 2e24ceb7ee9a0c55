# make              builds ./replay, which runs all nodes in one process
# make check        compares it with the test vectors
# make udp_node     builds the program that runs one node over UDP
# With REAL=float they compute in single precision. Run `make clean` when you change that.

CFLAGS ?= -O2
REAL ?= double
FLAGS := -std=c99 -Wall -Wextra -Werror -pedantic $(if $(filter float,$(REAL)),-DGRAPHLQR_FLOAT)
OBJECTS := $(patsubst %.c,%.o,$(wildcard node_*.c) network.c)

replay udp_node: %: %.o $(OBJECTS)
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $^ -lm

%.o: %.c $(wildcard *.h)
	$(CC) $(FLAGS) $(CPPFLAGS) $(CFLAGS) -c $<

check: replay
	./replay vectors/expected.txt < vectors/steps.txt

clean:
	rm -f replay udp_node *.o

.PHONY: check clean
