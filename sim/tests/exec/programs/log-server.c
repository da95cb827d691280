/* A server that keeps a log of one-byte values, and its client.
 *
 *   log-server serve DIR PORT MODE    MODE says when a put is synced, or how recovery goes wrong
 *   log-server put PORT VALUES        prints a line for each value, some time after its reply
 *   log-server dump PORT
 */
#include <arpa/inet.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define OK(call) ({ long result = (long)(call); if (result < 0) { perror(#call); exit(9); } result; })

static int log_file;

static struct sockaddr_in loopback(const char *port) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(port))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    return address;
}

static void *sync_log(void *unused) {
    OK(fdatasync(log_file));
    return unused;
}

static void put(int client, char value, const char *mode) {
    int reply_first = !strcmp(mode, "reply-first"), write_last = !strcmp(mode, "write-last");
    if (write_last) OK(send(client, "+", 1, 0));
    OK(write(log_file, &value, 1));
    if (reply_first) OK(write(client, "+", 1));
    if (!strcmp(mode, "background")) {
        pthread_t syncer;
        pthread_create(&syncer, NULL, sync_log, NULL);
        /* The sync has a head start, and on a fast disk it wins. */
        for (volatile int spin = 0; spin < 200000; spin++) {}
        OK(send(client, "+", 1, 0));
        pthread_join(syncer, NULL);
        return;
    }
    sync_log(NULL);
    if (!reply_first && !write_last) OK(send(client, "+", 1, 0));
}

static int serve(const char *dir, const char *port, const char *mode) {
    if (!strcmp(mode, "daemon") && (OK(fork()) || OK(setsid()) < 0)) return 0;
    OK(chdir(dir));
    log_file = OK(open("log", O_RDWR | O_APPEND));
    char values[64];
    long count = OK(pread(log_file, values, sizeof values - 1, 0));
    values[count] = 0;
    long whole = strspn(values, "abc");
    if (whole < count && !strcmp(mode, "hang")) pause();
    if (whole < count && !strcmp(mode, "quit")) return puts("the log is torn"), 5;

    if (!strcmp(mode, "trim")) OK(ftruncate(log_file, whole));
    if (!strcmp(mode, "rewrite")) {
        OK(ftruncate(log_file, 0));
        OK(write(log_file, values, whole));
        sync_log(NULL);
    }

    struct sockaddr_in address = loopback(port);
    int listener = OK(socket(AF_INET, SOCK_STREAM, 0)), reuse = 1;
    OK(setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &reuse, sizeof reuse));
    OK(bind(listener, (struct sockaddr *)&address, sizeof address));
    OK(listen(listener, 8));
    if (whole < count && !strcmp(mode, "quit-late")) return OK(accept(listener, NULL, NULL)), puts("the log is torn"), 5;
    puts("what a server prints acknowledges nothing");
    fflush(stdout);
    for (;;) {
        int client = OK(accept(listener, NULL, NULL));
        char request = 0;
        while (read(client, &request, 1) == 1 && request != '?') put(client, request, mode);
        if (request == '?') OK(write(client, values, whole));
        close(client);
    }
}

int main(int argc, char **argv) {
    if (argc == 5) return serve(argv[2], argv[3], argv[4]);
    struct sockaddr_in address = loopback(argv[2]);
    int server = OK(socket(AF_INET, SOCK_STREAM, 0));
    OK(connect(server, (struct sockaddr *)&address, sizeof address));
    char reply;
    if (argc == 3) {
        OK(write(server, "?", 1));
        while (read(server, &reply, 1) == 1) printf("%c\n", reply);
        return 0;
    }
    for (char *value = argv[3]; *value; value++) {
        OK(write(server, value, 1));
        if (read(server, &reply, 1) != 1) return 1;
        usleep(30000);
        printf("put %c\n", *value);
        fflush(stdout);
    }
    return 0;
}
