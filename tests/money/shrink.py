"""Finding the shortest history that fails in the same way. Each round is one batch."""

MOST_ROUNDS = 6


def candidates(history, needless=()):
    """It without each of its moves, without each of its ends, and without the `needless` ones."""
    whole = range(len(history))
    omissions = [{n} for n in whole]
    omissions += [set(whole[1:n]) for n in whole[3:]]
    omissions += [set(needless[:n]) for n in range(2, len(needless) + 1)]
    omissions += [set(needless) - {n} for n in needless]
    found = {_without(history, omitted): None for omitted in omissions if omitted}
    return [each for each in found if each]


def _without(history, omitted):
    return tuple(move for n, move in enumerate(history) if n not in omitted)


async def shrink(failures, run):
    """`run` takes histories, and gives for each a Failure or None.

    A result is minimal unless the rounds ran out: it fails no more without any one move.
    """
    best = list(failures)
    needless = {n: [] for n in range(len(best))}
    for _ in range(MOST_ROUNDS):
        tried = {n: candidates(best[n].history, needless[n]) for n in needless}
        batch = list({each: None for histories in tried.values() for each in histories})
        if not batch:
            break
        results = dict(zip(batch, await run(batch), strict=True))
        for n, histories in tried.items():
            history = best[n].history
            alike = [each for each in histories if best[n].is_like(results[each])]
            if not alike:
                del needless[n]
                continue
            best[n] = min((results[each] for each in alike), key=lambda f: len(f.history))
            spare = [move for i, move in enumerate(history) if _without(history, {i}) in alike]
            needless[n] = [i for i, move in enumerate(best[n].history) if move in spare]
    return best
