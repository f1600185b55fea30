/* sacache put. The main thread reads the input, a second computes the MD5, and the loop sends. */
#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <unistd.h>

#include "agent/client/write.h"
#include "agent/commands/connection.h"
#include "common/base/thread.h"

#define CHUNKS 8
#define MD5_SIZE 16

struct upload {
    struct connection connection;
    const char *content_type;
    struct write *write;
    sem_t answered; /* The write has room again, or has ended. */
    _Atomic bool ended;
    bool has_room;
    struct span appending;

    /* A ring from the main thread to the hasher. An empty chunk ends it. */
    struct span chunks[CHUNKS];
    sem_t filled, hashed;
    char etag[2 * MD5_SIZE + 1];
};

static const struct setting flags[] = {
    SETTING(upload, "content-type", TEXT, content_type, "TYPE", NULL, "The object's content type"),
    {0},
};

static void *hash_chunks(void *argument)
{
    struct upload *upload = argument;
    EVP_MD_CTX *md5 = EVP_MD_CTX_new();
    bool works = md5 != NULL && EVP_DigestInit_ex(md5, EVP_md5(), NULL);
    for (size_t i = 0;; i = (i + 1) % CHUNKS) {
        semaphore_wait(&upload->filled);
        if (upload->chunks[i].len == 0)
            break;
        works = works && EVP_DigestUpdate(md5, upload->chunks[i].data, upload->chunks[i].len);
        sem_post(&upload->hashed);
    }
    /* Where OpenSSL forbids MD5, the storage node makes up an ETag. */
    uint8_t digest[MD5_SIZE];
    works = works && EVP_DigestFinal_ex(md5, digest, NULL);
    for (size_t i = 0; works && i < MD5_SIZE; i++)
        snprintf(upload->etag + 2 * i, 3, "%02x", digest[i]);
    EVP_MD_CTX_free(md5);
    return NULL;
}

static void on_drained(void *context)
{
    sem_post(&((struct upload *)context)->answered);
}

static void on_end(void *context, const Pb__StoreReply *reply, const struct error *error)
{
    struct upload *upload = context;
    (void)reply;
    connection_note(&upload->connection, error);
    upload->ended = true;
    sem_post(&upload->answered);
}

static void append(void *argument)
{
    struct upload *upload = argument;
    upload->has_room = write_append(upload->write, upload->appending);
}

static void commit(void *argument)
{
    struct upload *upload = argument;
    Pb__Put put = PB__PUT__INIT;
    Pb__Head head = PB__HEAD__INIT;
    head.etag = upload->etag;
    head.content_type = span_text(upload->content_type);
    put.head = &head;
    write_commit_object(upload->write, &put);
}

/* Sends all of the input, or until the write fails. Returns 0, or the errno of a failed read. */
static int send_input(struct upload *upload, int input)
{
    uint8_t *memory = xmalloc(CHUNKS * BLOCK_SIZE);
    pthread_t hasher = thread_start("md5", hash_chunks, upload);
    int failure = 0;
    for (size_t i = 0;; i = (i + 1) % CHUNKS) {
        semaphore_wait(&upload->hashed);
        ssize_t got = upload->ended ? 0 : read(input, memory + i * BLOCK_SIZE, BLOCK_SIZE);
        failure = got < 0 ? errno : 0;
        upload->chunks[i] = upload->appending =
            span_of(memory + i * BLOCK_SIZE, (size_t)MAX(got, 0));
        sem_post(&upload->filled);
        if (got <= 0)
            break;
        loop_call(upload->connection.loop, append, upload);
        if (!upload->has_room)
            semaphore_wait(&upload->answered);
    }
    pthread_join(hasher, NULL);
    free(memory);
    return failure;
}

static int run(int argc, char **argv)
{
    static const struct write_handler handler = {on_drained, on_end};
    const struct cli *cli = &put_command.cli;
    struct upload upload = {.content_type = ""};
    struct connection *connection = &upload.connection;
    struct span bucket, key;
    cli_parse(cli, (struct cli_group[]){{flags, &upload}, CONNECTION_FLAGS(*connection), {0}}, argc,
              argv);
    split_path(cli, argv[0], true, &bucket, &key);
    bool from_file = argv[1] != NULL && strcmp(argv[1], "-") != 0;
    int input = from_file ? open(argv[1], O_RDONLY | O_CLOEXEC) : STDIN_FILENO;
    int failure = input < 0 ? errno : 0;

    connection_open(connection, cli);
    sem_init(&upload.answered, 0, 0);
    sem_init(&upload.filled, 0, 0);
    sem_init(&upload.hashed, 0, CHUNKS);
    upload.write = write_open(connection->client, bucket, key, &handler, &upload);
    pthread_t network = loop_start(connection->loop, "network");
    if (failure == 0)
        failure = send_input(&upload, input);
    if (failure == 0 && !upload.ended) {
        loop_call(connection->loop, commit, &upload);
        semaphore_wait(&upload.answered);
    }
    loop_stop(connection->loop);
    pthread_join(network, NULL);
    write_close(upload.write);
    if (failure != 0) {
        struct error error;
        error_set(&error, PB__CODE__INVALID, "cannot read %s: %s",
                  from_file ? PRINTABLE(span_text(argv[1])) : "standard input", strerror(failure));
        connection_note(connection, &error);
    }
    return connection_close(connection);
}

const struct command put_command = {
    {"sacache put", "BUCKET/KEY [FILE]", "Store an object.",
     "With no FILE, or with -, it reads standard input. The object is replaced whole or not at "
     "all.\n",
     "sacache put photos/cat.jpg cat.jpg --content-type image/jpeg\n"
     "tar c src | sacache put backups/src.tar -\n",
     1, 2},
    run,
};
