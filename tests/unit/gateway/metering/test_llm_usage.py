"""The charge follows the answer's own usage, however that arrives."""

import gzip
import json
import tracemalloc
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_gateway.gate.metering.answers.json_reader import MAX_WHOLE_BYTES
from tests.unit.gateway.metering.calls import (
    CHAT,
    COMPLETIONS,
    EMBEDDINGS,
    JSON,
    MESSAGES,
    RESPONSES,
    SSE,
    delta,
    events,
    judge,
    meter,
    open_meter,
    split,
    usage,
)

CUTS = st.lists(st.integers(0, 10**6), max_size=8)
FAKE = 'é "usage": {"prompt_tokens": 0}}\n\ndata: {"usage": {"completion_tokens": 0}} \\'
CACHED = {"cached_tokens": 40, "cache_write_tokens": 20}
CHAT_USAGE = usage(100, 7, total_tokens=107, prompt_tokens_details=CACHED)
RESPONSE = {"usage": {"input_tokens": 100, "output_tokens": 7, "input_tokens_details": CACHED}}
ANTHROPIC = {"input_tokens": 40, "cache_read_input_tokens": 40, "cache_creation_input_tokens": 20}
START = {"type": "message_start", "message": {"usage": ANTHROPIC | {"output_tokens": 1}}}
TEXT = {"type": "content_block_delta", "delta": {"type": "text_delta", "text": FAKE}}
COST = 40 + 4 + 25 + 35  # of each of these, at the prices of the model "cached"


def plain(members):
    return json.dumps(members, ensure_ascii=False, indent=1).encode()


ANSWERS = {
    "chat": (CHAT, JSON, plain({"choices": [{"message": {"content": FAKE}}], "usage": CHAT_USAGE})),
    "chat stream": (CHAT, SSE, events(delta(FAKE), {"choices": [], "usage": CHAT_USAGE}, "[DONE]")),
    "running totals": (
        CHAT,
        SSE,
        events(delta("a", usage=usage(100, 3)), delta("b", usage=CHAT_USAGE), end="\r\n"),
    ),
    "completions": (COMPLETIONS, JSON, plain({"usage": CHAT_USAGE, "choices": [{"text": FAKE}]})),
    "responses": (RESPONSES, JSON, b"\n\n" + plain({"output": [{"text": FAKE}], **RESPONSE})),
    "responses stream": (
        RESPONSES,
        SSE,
        events({"response": {"usage": None}}, {"delta": FAKE}, {"response": RESPONSE}, end="\r"),
    ),
    "messages": (MESSAGES, JSON, plain({"usage": ANTHROPIC | {"output_tokens": 7}})),
    "messages stream": (
        MESSAGES,
        SSE,
        events(
            START,
            TEXT,
            {"usage": {"output_tokens": 3}},
            {"usage": {"output_tokens": 7, "input_tokens": None}},
        ),
    ),
    "data on several lines": (
        CHAT,
        SSE,
        b': hi\n\nid: 1\ndata:{"usage":\ndata: %b}' % json.dumps(CHAT_USAGE).encode(),
    ),
    "a stream called JSON": (CHAT, JSON, events({"usage": CHAT_USAGE})),
    "JSON called a stream": (CHAT, SSE, plain({"usage": CHAT_USAGE})),
}
ENCODINGS = [
    (b"identity", lambda data: data),
    (b"gzip", gzip.compress),
    (b"GZIP", lambda data: gzip.compress(data[:30]) + gzip.compress(data[30:])),
    (b"deflate", zlib.compress),
    (b"deflate", lambda data: zlib.compress(data, wbits=-15)),
]


@pytest.mark.parametrize("name", ANSWERS)
def test_usage_is_read_in_any_encoding_split_at_any_byte_and_the_bytes_pass_unchanged(name):
    path, headers, body = ANSWERS[name]
    for encoding, encode in ENCODINGS:
        data, encoded = encode(body), [*headers, (b"content-encoding", encoding)]
        for pieces in ([data], split(data, range(len(data))), split(data, [1, 11, 60])):
            assert meter(judge(path, model="cached"), encoded, *pieces) == ((COST, False), data)


JSON_VALUES = st.recursive(
    st.none() | st.integers() | st.text('"\\{}[]:,aé\n', max_size=150),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["usage", "a", '"']), inner),
    max_leaves=8,
)


@given(JSON_VALUES, CUTS, st.booleans())
def test_usage_is_found_in_a_large_answer_whatever_the_caller_had_echoed(echoed, cuts, streamed):
    response = {"instructions": "x" * MAX_WHOLE_BYTES, "metadata": {"usage": echoed}, **RESPONSE}
    response |= {"output": [echoed, {"usage": usage(0, 0)}], "user": json.dumps(echoed)}
    body = events({"response": response}) if streamed else plain(response)
    start, rest = body[: MAX_WHOLE_BYTES + 1], body[MAX_WHOLE_BYTES + 1 :]
    for pieces in (split(rest, cuts), split(rest, range(len(rest)))):
        charge, _ = meter(judge(RESPONSES, model="cached"), SSE, start, *pieces)
        assert charge == (COST, False)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@given(cuts=CUTS)
def test_only_the_chunk_that_the_caller_did_not_ask_for_is_left_out(end, cuts):
    before = events({"choices": [], "usage": None}, delta("a", usage=usage(9, 1)), end=end)
    report, after = events({"choices": [], "usage": usage(9, 1)}, end=end), events("[DONE]")
    pieces = split(before + report + after, cuts)
    assert meter(judge(stream=True), SSE, *pieces) == ((13, False), before + after)
    asked = judge(stream=True, stream_options={"include_usage": True})
    assert meter(asked, SSE, *pieces) == ((13, False), before + report + after)


def test_no_event_or_heartbeat_waits_for_the_next():
    _, reader = open_meter(judge(stream=True), SSE)
    for piece in (b": alive\n", events(delta("a")), b"data: " + b"x" * MAX_WHOLE_BYTES, b"y"):
        assert reader.feed(piece) == piece


@pytest.mark.parametrize(
    ("headers", "start", "piece", "end"),
    [
        (SSE, b"", events(delta("word " * 3000)) * 4, b"data: {"),
        (SSE, b'data: {"a": "', b"x" * 60_000, b'",'),
        (JSON, b'{"data": [', b'{"embedding": [%b1]},' % (b"0.5," * 15_000), b"0],"),
    ],
    ids=["many events", "one event", "plain"],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_memory_does_not_grow_with_the_answer(headers, start, piece, end, compressed):
    pieces = [start, *[piece] * 80, end + b'"usage": {"prompt_tokens": 5, "completion_tokens": 1}}']
    if compressed:
        headers = [*headers, (b"content-encoding", b"gzip")]
        pieces = [gzip.compress(b"".join(pieces), 1)]
    tally, reader = open_meter(judge(stream=True), headers)
    tracemalloc.start()
    try:
        for each in pieces:
            reader.feed(each)
        reader.finish()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert tally.charge() == (9, False) and peak < 1_000_000


def test_a_reported_zero_is_zero():
    answer = plain({"choices": [{"message": {"content": "Hello"}}], "usage": usage(0, 0)})
    assert meter(judge(), JSON, answer)[0] == (0, False)
    stream = events(delta("Hello"), {"choices": [], "usage": usage(0, 0)}, "[DONE]")
    assert meter(judge(), SSE, stream)[0] == (0, False)


def test_usage_is_charged_in_full_above_max_cost():
    assert (
        meter(judge(max_tokens=1), JSON, plain({"usage": usage(10**6, 5)}))[0].units == 10**6 + 20
    )


def test_reasoning_that_is_only_in_the_total_is_output():
    answer = plain({"usage": usage(10, 5, total_tokens=115)})
    assert meter(judge(), JSON, answer)[0] == (10 + 4 * 105, False)


def test_more_cached_tokens_than_input_are_no_discount():
    answer = plain({"usage": usage(10, 0, prompt_tokens_details={"cached_tokens": 1000})})
    assert meter(judge(), JSON, answer)[0] == (1, False)


def test_embeddings_have_no_output():
    def charge(answer):
        return meter(judge(EMBEDDINGS, model="embed", input="word " * 400), JSON, plain(answer))[0]

    assert charge({"usage": {"prompt_tokens": 101, "total_tokens": 101}}) == (3, False)
    assert charge({"usage": {"total_tokens": 101}}) == (3, False)
    assert charge({"data": [{"embedding": [0.5] * 50_000}]}) == (10, True)


@pytest.mark.parametrize(
    ("headers", "answer", "output_tokens"),
    [
        (SSE, events(*[delta("a")] * 30, "[DONE]"), 30),
        (SSE, events(delta("word" * 30)), 30),
        (SSE, events(*[delta("word")] * 500), 100),  # the output limit
        (SSE, events(*[{"delta": "a"}] * 5, {"text": "aaaaa"}, {"response": {"usage": None}}), 5),
        (SSE, b"", 0),
        (
            JSON,
            plain({"choices": [{"message": {"role": "assistant", "content": "word" * 30}}]}),
            30,
        ),
        (JSON, plain({"usage": usage(-1, "7"), "choices": [{"text": "word"}]}), 1),
        (JSON, plain({"usage": {}, "choices": [{"text": "word"}]}), 1),
        (JSON, b'{"choices": ["' + b"x" * 186, 50),
        ([], b"Plain text, " * 10, 30),
        ([(b"content-encoding", b"br")], b"x" * 200, 50),
        ([(b"content-encoding", b"gzip")], b"\x1f\x8b" + b"x" * 198, 50),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_answer_with_no_usage_is_a_marked_estimate(headers, answer, output_tokens):
    request = judge(max_tokens=100)
    charge, passed = meter(request, headers, answer)
    assert charge == (request.input_tokens + 4 * output_tokens, True) and passed == answer


def test_a_stream_that_is_cut_pays_what_was_reported_and_an_estimate_of_the_rest():
    words = [{"delta": {"type": "text_delta", "text": "word"}}] * 6
    assert meter(judge(MESSAGES, model="cached"), SSE, events(START, *words))[0] == (COST, True)


def test_zeros_that_only_stand_in_for_the_usage_are_not_a_report():
    request = judge()
    charge, _ = meter(request, SSE, events(*[delta("word", usage=usage(0, 0))] * 6))
    assert charge == (request.input_tokens + 24, True)


def test_llama_cpp_reports_one_sequence_of_several_and_the_others_are_not_free():
    request = judge(COMPLETIONS, prompt=["a", "word " * 400], max_tokens=50)
    choices = [{"text": "a"}, {"text": "word" * 39}]
    answer = plain({"choices": choices, "usage": usage(1, 1), "timings": {}})
    assert meter(request, JSON, answer)[0] == (request.input_tokens + 4 * 40, True)
    reports = [{"choices": [], "usage": usage(31, count), "timings": {}} for count in (9, 2)]
    assert meter(judge(n=2), SSE, events(*reports))[0] == (31 + 4 * 11, True)
    assert meter(judge(n=2), JSON, plain({"usage": usage(31, 11)}))[0] == (31 + 4 * 11, False)


def test_running_totals_of_one_sequence_do_not_stand_for_all():
    running = [delta("a", usage=usage(31, count)) for count in (1, 1, 2, 2)]
    assert meter(judge(n=2), SSE, events(*running))[0] == (31 + 4 * 4, True)
    last = {"choices": [], "usage": usage(31, 5)}
    assert meter(judge(n=2), SSE, events(*running, last))[0] == (31 + 4 * 5, False)
