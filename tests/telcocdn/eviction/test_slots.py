"""The compact table and its queues, against a dict and a list."""

import random

from telcocdn.eviction.slots import SlotQueue, Slots


def test_the_table_and_a_queue_hold_what_a_dict_and_a_list_do():
    rng, slots, known, order = random.Random(1), Slots(), {}, []
    queue, marks = SlotQueue(slots, "queue"), slots.column("marks", "H")
    keys = [0, 2**64 - 1, *(rng.getrandbits(64) for _ in range(1500))]
    for _ in range(6000):
        key = rng.choice(keys)
        assert slots.find(key) == known.get(key, 0)
        if key in known:
            assert marks[known[key]] == key % 1000
            queue.remove(known[key])
            order.remove(known[key])
            slots.remove(known.pop(key))
        else:
            slot = known[key] = slots.add(key)
            marks[slot], is_last = key % 1000, rng.random() < 0.5
            (queue.append if is_last else queue.prepend)(slot)
            order.insert(len(order) * is_last, slot)
    walked = [queue.oldest]
    while queue.newer[walked[-1]]:
        walked.append(queue.newer[walked[-1]])
    assert (walked, queue.newest, len(slots)) == (order, order[-1], len(known))
    assert slots.end < 900, "slots are not used again"
