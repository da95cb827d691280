/* A value in a table, which is updated through a journal.
 *
 *   journal DIR VALUE   stores a value of four bytes, and prints it once the journal has it
 *   journal DIR         recovers, and prints the value
 *
 * Its recovery has a bug if it is built with -DNEVER_SYNCS or -DTRUSTS_THE_TABLE. It gets
 * over a failed sync only with -DREWRITES. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { VALUE_BYTES = 4 };

static long must(long result) {
    if (result < 0) exit(3);
    return result;
}

static void write_value(int file, const char *value) {
    if (pwrite(file, value, VALUE_BYTES, 0) != VALUE_BYTES) exit(3);
}

static void put(int table, const char *value) {
    int journal = must(creat("journal.tmp", 0644));
    write_value(journal, value);
    must(fsync(journal));
    must(rename("journal.tmp", "journal"));
    must(fsync(must(open(".", O_RDONLY))));
    dprintf(STDOUT_FILENO, "%s\n", value);
    write_value(table, value);
    must(fsync(table));
    must(unlink("journal"));
}

static void recover(int table) {
    char logged[VALUE_BYTES], stored[VALUE_BYTES];
    int journal = open("journal", O_RDONLY);
    if (journal < 0) return;
    if (read(journal, logged, VALUE_BYTES) != VALUE_BYTES) exit(4);
    must(pread(table, stored, VALUE_BYTES, 0));
    int is_stale = memcmp(logged, stored, VALUE_BYTES) != 0;
#if defined(REWRITES)
    is_stale = 1;
#endif
    if (is_stale) write_value(table, logged);
#if defined(TRUSTS_THE_TABLE)
    if (is_stale) must(fsync(table));
#elif !defined(NEVER_SYNCS)
    must(fsync(table));
#endif
    must(unlink("journal"));
}

int main(int count, char **words) {
    char value[VALUE_BYTES + 1] = "";
    must(chdir(words[1]));
    int table = must(open("table", O_RDWR));
    recover(table);
    if (count > 2) {
        put(table, words[2]);
    } else {
        must(pread(table, value, VALUE_BYTES, 0));
        puts(value);
    }
    return 0;
}
