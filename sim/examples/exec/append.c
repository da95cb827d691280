/* Usage: append COUNT. Appends that many records of 64 bytes to $BROWNOUT_DIR/log, with a write for each. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int argc, char **argv) {
    const char *directory = getenv("BROWNOUT_DIR");
    if (argc != 2 || directory == NULL || chdir(directory) != 0) return 2;
    int log = open("log", O_WRONLY | O_CREAT | O_APPEND, 0644);
    char record[64];
    for (long left = atol(argv[1]); left > 0; left--) {
        memset(record, 'a' + left % 26, sizeof record);
        if (write(log, record, sizeof record) != sizeof record) return 1;
    }
    return 0;
}
