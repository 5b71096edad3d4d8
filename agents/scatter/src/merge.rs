//! Merges sorted streams of runs, holding only what has arrived and not yet been passed on.

use std::{
    cmp::{Ordering, Reverse},
    collections::{BinaryHeap, VecDeque},
};

use dssp_protocol::{Cells, Key, Order, Run};

/// Where a row stands in the order. Parts that the order ignores are zero.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    key: Key,
    within: (i64, i64),
}

fn within(order: Order, run: &Run, row: usize) -> (i64, i64) {
    match (order, &run.cells) {
        (Order::Latest, _) => (0, 0),
        (_, Cells::Summaries(_)) => (run.times[row], 0),
        (_, Cells::Values(values)) => {
            // The bits of a float, rearranged to sort as the float does.
            let bits = values[row].to_bits() as i64;
            (run.times[row], bits ^ (((bits >> 63) as u64) >> 1) as i64)
        }
    }
}

fn position(order: Order, run: &Run, row: usize) -> Position {
    Position { key: run.key.clone(), within: within(order, run, row) }
}

#[derive(Default)]
struct Source {
    chunks: VecDeque<VecDeque<Run>>,
    /// The next row of the first run.
    row: usize,
    newest: Option<Position>,
    finished: bool,
}

/// A merge of a fixed number of sources. Runs must have the shape that the order implies.
pub struct Merger {
    order: Order,
    sources: Vec<Source>,
    heads: BinaryHeap<Reverse<(Position, usize)>>,
    /// Sources with nothing in hand and more to come. While there is one, nothing is certain.
    starving: usize,
    merged: Vec<Run>,
    weight: usize,
    last: Option<Position>,
    /// The source of each chunk used up since they were last taken.
    used: Vec<usize>,
}

impl Merger {
    pub fn new(order: Order, sources: usize) -> Self {
        Self {
            order,
            sources: (0..sources).map(|_| Source::default()).collect(),
            heads: BinaryHeap::new(),
            starving: sources,
            merged: Vec::new(),
            weight: 0,
            last: None,
            used: Vec::new(),
        }
    }

    /// Takes a source's next chunk. Gives false, and takes none of it, if it is out of order.
    #[must_use]
    pub fn push(&mut self, index: usize, runs: Vec<Run>) -> bool {
        let (order, source) = (self.order, &mut self.sources[index]);
        for run in &runs {
            let first = position(order, run, 0);
            match source.newest.as_ref().map(|newest| newest.cmp(&first)) {
                Some(Ordering::Greater) => return false,
                Some(Ordering::Equal) if order != Order::Readings => return false,
                _ => source.newest = Some(position(order, run, run.times.len() - 1)),
            }
        }
        let Some(first) = runs.first() else {
            self.used.push(index);
            return true;
        };
        if source.chunks.is_empty() {
            self.heads.push(Reverse((position(order, first, 0), index)));
            self.starving -= 1;
        }
        source.chunks.push_back(runs.into());
        true
    }

    /// Notes that a source will send no more.
    pub fn finish(&mut self, index: usize) {
        let source = &mut self.sources[index];
        if !std::mem::replace(&mut source.finished, true) && source.chunks.is_empty() {
            self.starving -= 1;
        }
    }

    /// Whether the merge is waiting for this source.
    pub(crate) fn waits_for(&self, index: usize) -> bool {
        !self.sources[index].finished && self.sources[index].chunks.is_empty()
    }

    pub fn is_done(&self) -> bool {
        self.starving == 0 && self.heads.is_empty()
    }

    /// The sources that have earned credit, once for each chunk.
    pub fn take_used(&mut self) -> Vec<usize> {
        std::mem::take(&mut self.used)
    }

    /// Merges what it can. Gives rows once there are `bytes` of them, or when all is merged.
    pub fn pull(&mut self, bytes: usize) -> Option<Vec<Run>> {
        while let Some(Reverse((head, _))) = self.heads.peek() {
            // A row is final only when every source's share of it is in.
            let joins = self.order != Order::Readings && self.last.as_ref() == Some(head);
            if !joins && (self.starving > 0 || self.weight >= bytes) {
                break;
            }
            if let Some(Reverse((_, index))) = self.heads.pop() {
                self.step(index, joins, bytes);
            }
        }
        (self.weight >= bytes || self.is_done()).then(|| {
            self.weight = 0;
            std::mem::take(&mut self.merged)
        })
    }

    /// Moves rows from the source that is first, for as long as it stays first.
    fn step(&mut self, index: usize, joins: bool, bytes: usize) {
        let (order, source) = (self.order, &mut self.sources[index]);
        let Some(chunk) = source.chunks.front_mut() else { return };
        let Some(run) = chunk.front() else { return };
        let (from, mut to) = (source.row, source.row + 1);
        match self.merged.last_mut() {
            Some(out) if joins => {
                // A sketch grows as it is merged.
                let before = out.row_weight(out.times.len() - 1);
                join(out, run, from);
                self.weight += out.row_weight(out.times.len() - 1).saturating_sub(before);
            }
            out => {
                let rival = self.heads.peek().map(|head| &head.0.0).filter(|rival| rival.key == run.key);
                self.weight += run.row_weight(from);
                if let (None, Cells::Values(_)) = (rival, &run.cells) {
                    let more = bytes
                        .saturating_sub(self.weight)
                        .div_ceil(run.row_weight(from))
                        .min(run.times.len() - to);
                    (to, self.weight) = (to + more, self.weight + more * run.row_weight(from));
                }
                while to < run.times.len()
                    && self.weight < bytes
                    && rival.is_none_or(|rival| within(order, run, to) < rival.within)
                {
                    self.weight += run.row_weight(to);
                    to += 1;
                }
                match out.filter(|out| out.key == run.key) {
                    Some(out) => append(out, run, from..to),
                    None => {
                        self.weight += run.key_weight();
                        self.merged.push(run.slice(from..to));
                    }
                }
                self.last = Some(position(order, run, to - 1));
            }
        }
        source.row = to;
        if to == run.times.len() {
            source.row = 0;
            chunk.pop_front();
            if chunk.is_empty() {
                source.chunks.pop_front();
                self.used.push(index);
            }
        }
        match source.chunks.front().and_then(VecDeque::front) {
            Some(next) => self.heads.push(Reverse((position(order, next, source.row), index))),
            None => self.starving += usize::from(!source.finished),
        }
    }
}

fn append(out: &mut Run, run: &Run, rows: std::ops::Range<usize>) {
    out.times.extend_from_slice(&run.times[rows.clone()]);
    match (&mut out.cells, &run.cells) {
        (Cells::Values(out), Cells::Values(new)) => out.extend_from_slice(&new[rows]),
        (Cells::Summaries(out), Cells::Summaries(new)) => out.extend_from_slice(&new[rows]),
        _ => {}
    }
}

/// Folds one row of `run` into the last row of `out`, which has the same position.
fn join(out: &mut Run, run: &Run, row: usize) {
    let last = out.times.len() - 1;
    match (&mut out.cells, &run.cells) {
        (Cells::Summaries(ours), Cells::Summaries(theirs)) => ours[last].merge(&theirs[row]),
        (Cells::Values(ours), Cells::Values(theirs))
            if (run.times[row], theirs[row]) > (out.times[last], ours[last]) =>
        {
            (out.times[last], ours[last]) = (run.times[row], theirs[row]);
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use dssp_protocol::Summary;

    use super::*;

    /// (sensor, time, value)
    type Row = (u8, i64, i64);

    fn runs_of(order: Order, rows: &[Row]) -> Vec<Run> {
        let run = |rows: &[Row]| {
            let values: Vec<f64> = rows.iter().map(|row| row.2 as f64).collect();
            Run {
                key: Key { sensor: Some(rows[0].0.to_string().into()), ..Key::default() },
                times: rows.iter().map(|row| row.1).collect(),
                cells: match order {
                    Order::Summaries => Cells::Summaries(values.iter().map(|v| Summary::of(&[*v])).collect()),
                    _ => Cells::Values(values),
                },
            }
        };
        rows.chunk_by(|a, b| a.0 == b.0).map(run).collect()
    }

    fn rows_of(run: &Run) -> impl Iterator<Item = Row> {
        let sensor = run.key.sensor.as_ref().unwrap().parse().unwrap();
        (0..run.times.len()).map(move |row| match &run.cells {
            Cells::Values(values) => (sensor, run.times[row], values[row] as i64),
            Cells::Summaries(all) => (sensor, run.times[row], all[row].sum as i64),
        })
    }

    fn plainly(order: Order, mut rows: Vec<Row>) -> Vec<Row> {
        rows.sort();
        match order {
            Order::Readings => rows,
            Order::Latest => {
                rows.iter().map(|row| (row.0, *row)).collect::<BTreeMap<_, _>>().into_values().collect()
            }
            Order::Summaries => (rows.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)))
                .map(|same| (same[0].0, same[0].1, same.iter().map(|row| row.2).sum()))
                .collect(),
        }
    }

    #[test]
    fn any_interleaving_of_any_chunks_merges_to_the_plain_answer() {
        for seed in 0..900 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let order = [Order::Readings, Order::Latest, Order::Summaries][seed as usize % 3];
            let mut sources: Vec<Vec<Row>> = (0..rng.usize(0..6))
                .map(|_| {
                    plainly(
                        order,
                        (0..rng.usize(..60)).map(|_| (rng.u8(..5), rng.i64(-4..8), rng.i64(-3..3))).collect(),
                    )
                })
                .collect();
            let expected = plainly(order, sources.concat());
            let (mut merger, mut merged) = (Merger::new(order, sources.len()), Vec::new());
            let mut open: Vec<usize> = (0..sources.len()).collect();
            while !merger.is_done() {
                if let Some(index) = rng.choice(open.clone()) {
                    let count = rng.usize(..=sources[index].len().min(9));
                    assert!(
                        merger
                            .push(index, runs_of(order, &sources[index].drain(..count).collect::<Vec<_>>()))
                    );
                    if sources[index].is_empty() {
                        merger.finish(index);
                        open.retain(|other| *other != index);
                    }
                }
                merged.extend(merger.pull(rng.usize(1..900)).iter().flatten().flat_map(rows_of));
            }
            assert_eq!(merged, expected, "seed {seed}");
        }
    }

    #[test]
    fn a_source_that_goes_backwards_is_refused() {
        let mut merger = Merger::new(Order::Summaries, 1);
        assert!(merger.push(0, runs_of(Order::Summaries, &[(1, 5, 0)])));
        assert!(!merger.push(0, runs_of(Order::Summaries, &[(1, 5, 0)])));
        assert!(!merger.push(0, runs_of(Order::Summaries, &[(0, 9, 0)])));
    }
}
