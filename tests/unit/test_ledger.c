/* Handing slots over, among nodes that crash and messages that come late, twice or never. */
#include "tests/unit/unit.h"

#include "common/base/alloc.h"
#include "common/base/random.h"
#include "storagenode/move/ledger.h"

#define NODES 3
#define SLOTS 4
#define POST_SIZE 24

static const char *const names[NODES] = {"a", "b", "c"};

enum step {
    HELLO,
    OPEN,
    COPY,
    TAKE,
    ABANDON,
    STEPS
};

struct message {
    enum step step;
    size_t from, to;
    uint64_t ticket;
    struct slot_set slots;
    uint64_t data[SLOTS];
};

struct node {
    struct ledger ledger;
    uint64_t data[SLOTS]; /* The count of writes that its copy of each slot has seen. */
};

struct world {
    struct rng rng;
    struct node nodes[NODES];
    uint64_t truth[SLOTS];
    struct message post[POST_SIZE]; /* Recent messages, any of which may turn up again. */
    size_t posted, takeovers;
};

static bool receive(struct world *world, struct message *message)
{
    struct node *node = &world->nodes[message->to];
    const char *source = names[message->from];
    struct error error;
    switch (message->step) {
    case HELLO:
        message->ticket = rng_next(&world->rng) | 1;
        return ledger_hello(&node->ledger, source, message->ticket, &error);
    case OPEN:
        return ledger_open(&node->ledger, source, message->ticket, &message->slots, 1, &error);
    case COPY:
        if (ledger_copying(&node->ledger, source, message->ticket, &error) == NULL)
            return false;
        for (uint32_t slot = 0; slot < SLOTS; slot++) {
            if (slot_set_has(&message->slots, slot))
                node->data[slot] = message->data[slot];
        }
        return true;
    case TAKE:
        assert_true(ledger_take(&node->ledger, source, message->ticket, &error) ||
                    message->data[0]);
        return true;
    default:
        ledger_abandon(&node->ledger, source, message->ticket);
        return true;
    }
}

static void crash(struct node *node)
{
    struct arena arena = {0};
    struct error error;
    struct ledger stored = {.owned = node->ledger.owned};
    assert_true(ledger_unpack(&stored, ledger_pack(&node->ledger, &arena), &error));
    ledger_free(&node->ledger);
    node->ledger = stored;
    arena_free(&arena);
}

static void make_mischief(struct world *world)
{
    while (world->posted > 0 && rng_below(&world->rng, 2) == 0) {
        struct message late = world->post[rng_below(&world->rng, MIN(world->posted, POST_SIZE))];
        late.data[0] += late.step == TAKE; /* Marks it as one that may be refused. */
        receive(world, &late);
    }
    if (rng_below(&world->rng, 10) == 0)
        crash(&world->nodes[rng_below(&world->rng, NODES)]);
}

/* The request or its reply may be lost. */
static bool post(struct world *world, struct message *message, enum step step)
{
    message->step = step;
    make_mischief(world);
    world->post[world->posted++ % POST_SIZE] = *message;
    return rng_below(&world->rng, 8) > 0 && receive(world, message) &&
           rng_below(&world->rng, 8) > 0;
}

static void start_transfer(struct world *world, size_t from)
{
    struct node *node = &world->nodes[from];
    struct message message = {.from = from,
                              .to = (from + 1 + rng_below(&world->rng, NODES - 1)) % NODES};
    message.slots.bits[0] = node->ledger.owned.bits[0] & (uint8_t)rng_next(&world->rng);
    memcpy(message.data, node->data, sizeof message.data);
    if (message.slots.bits[0] == 0 || !post(world, &message, HELLO))
        return;
    struct transfer transfer = {
        .peer = {names[message.to][0]}, .ticket = message.ticket, .slots = message.slots};
    struct error error;
    assert_true(ledger_begin(&node->ledger, &transfer, 1, &error));
    if (post(world, &message, OPEN) && post(world, &message, COPY))
        ledger_release(&node->ledger);
}

/* One round of storagenode/move/source.c. */
static void act(struct world *world, size_t from)
{
    struct node *node = &world->nodes[from];
    const struct transfer *outgoing = &node->ledger.outgoing;
    for (uint32_t slot = 0; slot < SLOTS; slot++) {
        if (slot_set_has(&node->ledger.leftover, slot))
            node->data[slot] = 0;
    }
    node->ledger.leftover = (struct slot_set){0};
    if (outgoing->ticket == 0) {
        start_transfer(world, from);
        return;
    }
    struct message message = {
        .from = from, .to = (size_t)(outgoing->peer[0] - 'a'), .ticket = outgoing->ticket};
    if (post(world, &message, outgoing->settled ? TAKE : ABANDON)) {
        world->takeovers += outgoing->settled;
        ledger_close(&node->ledger);
    }
}

static void check_and_write(struct world *world, uint32_t slot)
{
    size_t owners = 0, releasers = 0;
    for (size_t i = 0; i < NODES; i++) {
        struct node *node = &world->nodes[i];
        const struct transfer *outgoing = &node->ledger.outgoing;
        releasers += outgoing->settled && slot_set_has(&outgoing->slots, slot);
        if (!slot_set_has(&node->ledger.owned, slot))
            continue;
        owners++;
        assert_int_equal(node->data[slot], world->truth[slot]);
        node->data[slot] = ++world->truth[slot];
    }
    assert_true(owners == 1 || (owners == 0 && releasers > 0));
}

TEST(a_slot_has_at_most_one_owner_and_it_has_the_last_write)
{
    for (uint64_t seed = 0; seed < 20; seed++) {
        struct world *world = xcalloc(1, sizeof *world);
        world->rng.state = seed;
        world->nodes[0].ledger.owned.bits[0] = (1U << SLOTS) - 1;
        for (int round = 0; round < 1500; round++) {
            act(world, rng_below(&world->rng, NODES));
            for (uint32_t slot = 0; slot < SLOTS; slot++)
                check_and_write(world, slot);
        }
        assert_true(world->takeovers > 20);
        for (size_t i = 0; i < NODES; i++)
            ledger_free(&world->nodes[i].ledger);
        free(world);
    }
}

TEST(an_older_map_moves_nothing)
{
    struct node node = {.ledger.owned.bits = {1}};
    struct transfer transfer = {.peer = "b", .ticket = 1, .slots.bits = {1}};
    struct slot_set other = {.bits = {2}};
    struct error error;
    assert_true(ledger_begin(&node.ledger, &transfer, 5, &error));
    ledger_close(&node.ledger);
    crash(&node);
    assert_false(ledger_begin(&node.ledger, &transfer, 4, &error));
    assert_contains(error.message, "slots have moved under epoch 5");
    assert_true(ledger_hello(&node.ledger, "b", 7, &error));
    assert_false(ledger_open(&node.ledger, "b", 7, &other, 4, &error));
    assert_true(ledger_open(&node.ledger, "b", 7, &other, 5, &error));
    ledger_free(&node.ledger);
}

TEST(a_restored_ledger_forgets_its_transfers_and_purges_what_it_does_not_own)
{
    struct ledger ledger = {0};
    struct slot_set kept = {0}, arriving = {0};
    struct transfer leaving = {.ticket = 3};
    struct error error;
    for (uint32_t slot = 0; slot < 3; slot++)
        slot_set_add(&ledger.owned, slot);
    slot_set_add(&kept, 0);
    slot_set_add(&leaving.slots, 1);
    slot_set_add(&arriving, 3);
    assert_true(ledger_begin(&ledger, &leaving, 1, &error));
    ledger_release(&ledger);
    assert_true(ledger_hello(&ledger, "b", 5, &error));
    assert_true(ledger_open(&ledger, "b", 5, &arriving, 1, &error));

    ledger_reset(&ledger, &kept);
    assert_false(ledger_take(&ledger, "b", 5, &error));
    assert_int_equal(ledger.outgoing.ticket, 0);
    assert_memory_equal(&ledger.owned, &kept, sizeof kept);
    for (uint32_t slot = 0; slot < SLOTS; slot++)
        assert_int_equal(slot_set_has(&ledger.leftover, slot), slot > 0);
    ledger_free(&ledger);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_slot_has_at_most_one_owner_and_it_has_the_last_write),
        cmocka_unit_test(a_restored_ledger_forgets_its_transfers_and_purges_what_it_does_not_own),
        cmocka_unit_test(an_older_map_moves_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
