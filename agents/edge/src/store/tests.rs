//! The store and its scans, on real files.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

use dssp_protocol::{Cells, Grouping, Pace, Plan, Run, Scope, Subtask, stream::StreamSubtask};
use dssp_readings::{Outcome, Reading, When};
use dssp_schemas::{Aggregate, Time};

use super::*;
use crate::{
    inspect::{Snapshot, backup},
    scan::{self, Scan},
    stream::Catchup,
};

const LIMITS: Limits =
    Limits { retention: None, max_size: Size(1 << 30), min_free: Size(0), max_sensors: 100 };

/// (sensor, time, value)
type Row = (u8, i64, i64);

fn open(dir: &tempfile::TempDir, limits: Limits) -> Store {
    let mut store = Store::open(&dir.path().join("e.db"), limits).unwrap();
    store.declare(dssp_readings::Vocabulary::default().units()).unwrap();
    store
}

fn entry(readings: impl IntoIterator<Item = (u8, When, f64)>) -> Entry {
    let reading = |(sensor, time, value): (u8, When, f64)| {
        let (kind, sensor) = ("co2".parse().unwrap(), sensor.to_string().into());
        Reading { kind, sensor, value, time, area: None, location: None }
    };
    let outcome = Outcome { readings: readings.into_iter().map(reading).collect(), ..Outcome::default() };
    Entry::new("t".into(), b"", Time::from_micros(1_000_000), outcome)
}

fn commit(store: &mut Store, entry: Entry) -> Result<Option<dssp_readings::Reject>> {
    Ok(store.commit(&[entry], &"a".parse().unwrap())?.remove(0))
}

fn put(store: &mut Store, rows: impl IntoIterator<Item = Row>) {
    let timed = |(sensor, time, value): Row| (sensor, When::Device(Time::from_micros(time)), value as f64);
    assert_eq!(commit(store, entry(rows.into_iter().map(timed))).unwrap(), None);
}

fn subtask(range: Option<Range<i64>>, grouping: Option<Grouping>) -> Subtask {
    let (kind, plan, pace) = ("co2".parse().unwrap(), Plan { range, grouping }, Pace::for_fan_out(1));
    Subtask {
        kind,
        scope: Scope::default(),
        plan,
        pace,
        latency: None,
        pseudonyms: None,
        witnesses: 0,
        allowance: 0.0,
        stream: None,
    }
}

/// Scans in the smallest slices, calling `between` after each.
fn scan(
    store: &mut Store,
    range: Range<i64>,
    grouping: Option<Grouping>,
    mut between: impl FnMut(&mut Store),
) -> Vec<Run> {
    let db = FORMAT.read(&store.path).unwrap();
    let mut scan = Scan::new(&store.catalog.read(), &subtask(Some(range.clone()), grouping), &range, None);
    let mut runs = Vec::new();
    while !scan.is_done() {
        runs.extend(scan.slice(&db, 1, Duration::ZERO).unwrap());
        between(store);
    }
    runs
}

fn rows_of(runs: &[Run]) -> Vec<Row> {
    let rows = |run: &Run| {
        let Cells::Values(values) = &run.cells else { panic!("not readings") };
        let sensor: u8 = run.key.sensor.as_ref().unwrap().parse().unwrap();
        run.times.iter().zip(values).map(|(time, value)| (sensor, *time, *value as i64)).collect::<Vec<_>>()
    };
    runs.iter().flat_map(rows).collect()
}

fn everything(store: &mut Store) -> Vec<Row> {
    rows_of(&scan(store, i64::MIN..i64::MAX, None, |_| ()))
}

#[test]
fn scans_equal_a_plain_computation_whatever_is_late_repeated_or_sealed_meanwhile() {
    for seed in 0..6 {
        let (dir, rng) = (tempfile::tempdir().unwrap(), &mut fastrand::Rng::with_seed(seed));
        let (mut store, mut all) = (open(&dir, LIMITS), BTreeSet::<Row>::new());
        for round in 0..6 {
            let (start, spread) = (rng.i64(-20_000..20_000), [3, 4000, 30_000][rng.usize(..3)]);
            let batch: Vec<Row> = (0..rng.usize(..9000))
                .map(|_| (rng.u8(..2), start + rng.i64(0..spread), rng.i64(-2..3)))
                .collect();
            all.extend(&batch);
            put(&mut store, batch);
            match rng.u8(..4) {
                0 | 1 => store.seal(1, rng.usize(1..3)).unwrap(),
                2 => store = (drop(store), open(&dir, LIMITS)).1,
                _ => {}
            }
            let range = rng.i64(-30_000..10_000)..rng.i64(0..60_000);
            let inside: Vec<Row> = all.iter().filter(|row| range.contains(&row.1)).copied().collect();
            for bucket in [None, Some(1), Some(7000)] {
                let grouping = Grouping {
                    bucket: bucket.map(|us| Duration::from_micros(us).into()),
                    ..Grouping::default()
                };
                let mut expected = BTreeMap::<i64, (f64, f64)>::new();
                for (_, time, value) in &inside {
                    let cell = expected
                        .entry(bucket.map_or(0, |us| time.div_euclid(us as i64) * us as i64))
                        .or_default();
                    *cell = (cell.0 + 1.0, cell.1 + *value as f64);
                }
                let mut found = Vec::new();
                for run in scan(&mut store, range.clone(), Some(grouping), |_| ()) {
                    let Cells::Summaries(cells) = run.cells else { panic!("not summaries") };
                    found.extend(
                        run.times
                            .into_iter()
                            .zip(cells.iter().map(|s| (s.count as f64, s.get(Aggregate::Sum).unwrap()))),
                    );
                }
                assert!(found == Vec::from_iter(expected), "seed {seed}, round {round}, bucket {bucket:?}");
            }
            let mut slices = 0;
            let seal_midway = |store: &mut Store| {
                slices += 1;
                if slices == 1 && round % 2 == 1 {
                    store.seal(1, usize::MAX).unwrap();
                }
            };
            assert!(
                rows_of(&scan(&mut store, range, None, seal_midway)) == inside,
                "seed {seed}, round {round}"
            );
            let latest: BTreeMap<u8, Row> = all.iter().map(|row| (row.0, *row)).collect();
            let found = scan::latest(&store.catalog.read(), &subtask(None, None), None);
            assert_eq!(rows_of(&found), Vec::from_iter(latest.into_values()));
        }
    }
}

#[test]
fn sealing_keeps_every_bit_and_the_order_of_storing() {
    let dir = tempfile::tempdir().unwrap();
    let values = [0.1 + 0.2, -1e15, 5e-324, 21.37, 1e15];
    for (index, value) in values.into_iter().enumerate() {
        let mut store = open(&dir, LIMITS);
        commit(&mut store, entry([(0, When::Device(Time::from_micros(-(index as i64))), value)])).unwrap();
        if index % 2 == 0 {
            store.close().unwrap();
        }
    }
    let store = open(&dir, LIMITS);
    let sealed =
        block::Block::at(&store.db, 1, (i64::MIN, 0.0)).unwrap().unwrap().open(&store.db, 1).unwrap();
    assert_eq!(sealed, (0..5).rev().map(|at| ((-at, values[at as usize]), at + 1)).collect::<Vec<_>>());
}

#[test]
fn untimed_readings_are_all_kept_but_a_retained_copy_is_not() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = open(&dir, LIMITS);
    let untimed = |value| (0, When::Arrival { offset: 0, fallback: None }, value);
    commit(&mut store, entry([untimed(9.0), untimed(9.0), untimed(3.0)])).unwrap();
    commit(&mut store, Entry { replayed: true, ..entry([untimed(3.0)]) }).unwrap();
    commit(&mut store, Entry { replayed: true, ..entry([untimed(4.0)]) }).unwrap();
    assert_eq!(everything(&mut store).iter().map(|row| row.2).collect::<Vec<_>>(), [9, 9, 3, 4]);
}

#[test]
fn retention_removes_exactly_the_old_readings_and_counts_them() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = open(&dir, Limits { retention: "3ms".parse().ok(), max_sensors: 2, ..LIMITS });
    put(&mut store, (0..10_000).map(|time| (0, time, 1)).chain([(1, 5, 5)]));
    let third = || entry([(2, When::Device(Time::from_micros(9000)), 1.0)]);
    assert_eq!(commit(&mut store, third()).unwrap().unwrap().reason, "too_many_sensors");
    store.seal(256, 9).unwrap();
    store.upkeep(Time::from_micros(10_000)).unwrap();
    assert_eq!(everything(&mut store), (7000..10_000).map(|time| (0, time, 1)).collect::<Vec<_>>());
    assert_eq!(Snapshot::open(&store.path).unwrap().status().unwrap().counters["removed.retention"], 7001);
    assert_eq!(commit(&mut store, third()).unwrap(), None, "a sensor with no readings left frees its place");
}

#[test]
fn the_size_cap_removes_the_oldest_and_the_file_shrinks() {
    let (dir, rng) = (tempfile::tempdir().unwrap(), &mut fastrand::Rng::with_seed(1));
    let mut store = open(&dir, Limits { max_size: Size(100_000), ..LIMITS });
    put(&mut store, (0..40_000).map(|time| ((time % 2) as u8, time, rng.i64(0..1 << 48))));
    (0..3).for_each(|_| store.upkeep(Time::now()).unwrap());
    store.close().unwrap();
    let mut times: Vec<i64> = everything(&mut store).iter().map(|row| row.1).collect();
    times.sort();
    assert!(
        times.len() > 8000 && times.iter().copied().eq(40_000 - times.len() as i64..40_000),
        "{}",
        times.len()
    );
    assert!(std::fs::metadata(&store.path).unwrap().len() <= 100_000);
}

#[test]
fn a_nearly_full_disk_stops_ingest_and_deletes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    put(&mut open(&dir, LIMITS), [(0, 1, 1)]);
    let mut store = open(&dir, Limits { min_free: Size(u64::MAX), ..LIMITS });
    let error = commit(&mut store, entry([(0, When::Device(Time::now()), 2.0)])).unwrap_err();
    assert!(error.to_string().contains("free"), "{error}");
    store.upkeep(Time::now()).unwrap();
    assert_eq!(everything(&mut store), [(0, 1, 1)]);
}

#[test]
fn the_list_of_rejects_is_bounded_and_the_count_is_not() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = open(&dir, LIMITS);
    let bad = |number: usize| {
        let reject = Some(dssp_readings::Reject { reason: "unreadable", detail: String::new() });
        Entry::new(
            format!("t/{}", number.min(300)),
            &[7; 900],
            Time::now(),
            Outcome { reject, ..Outcome::default() },
        )
    };
    store.commit(&(0..1000).map(bad).collect::<Vec<_>>(), &"a".parse().unwrap()).unwrap();
    let status = Snapshot::open(&store.path).unwrap().status().unwrap();
    assert_eq!((status.rejects.len(), status.counters["rejected.unreadable"]), (200, 1000));
    assert_eq!(
        (&*status.rejects[0].topic, status.rejects[0].count, status.rejects[0].payload.len()),
        ("t/300", 700, 200)
    );
}

#[test]
fn a_backup_of_an_open_store_opens_whole_and_a_second_writer_does_not() {
    let (dir, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut store = open(&dir, LIMITS);
    put(&mut store, (0..17_000).map(|time| (0, time, time)));
    put(&mut store, [(0, 5, -1)]);
    backup(&store.path, &elsewhere.path().join("e.db")).unwrap();
    assert!(backup(&store.path, &elsewhere.path().join("e.db")).is_err());
    assert!(everything(&mut open(&elsewhere, LIMITS)) == everything(&mut store));
    assert!(Store::open(&store.path, LIMITS).err().unwrap().to_string().contains("in use"));
}

#[test]
fn a_kind_with_readings_cannot_change_its_unit() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = open(&dir, LIMITS);
    put(&mut store, [(0, 1, 1)]);
    let declare =
        |store: &mut Store, kind: &str| store.declare(&[(kind.parse().unwrap(), "ppb".to_owned())].into());
    assert!(declare(&mut store, "co2").unwrap_err().to_string().contains("cannot become"));
    assert!(declare(&mut store, "pm1").is_ok());
}

#[test]
fn a_stream_gives_each_reading_once_whatever_is_stored_sealed_or_reopened_between_its_slices() {
    for seed in 0..2 {
        let (dir, rng) = (tempfile::tempdir().unwrap(), &mut fastrand::Rng::with_seed(seed));
        let (mut store, mut stored, mut streamed) =
            (open(&dir, LIMITS), BTreeSet::<Row>::new(), Vec::<Row>::new());
        let mut stream = StreamSubtask { after: None, age: Some(Duration::from_secs(3600).into()), limit: 0 };
        for round in 0.. {
            stream.limit = rng.usize(1..3000);
            let mut catchup = Catchup::new(&store.catalog().read(), &subtask(None, None), &stream, None);
            let (before, busy) = (streamed.len(), round < 9);
            while {
                let rows = Vec::from_iter(
                    (0..if busy { rng.usize(..900) } else { 0 })
                        .map(|_| (rng.u8(..3), rng.i64(..).rem_euclid(9000), rng.i64(0..2))),
                );
                stored.extend(&rows);
                put(&mut store, rows);
                store.seal(rng.u64(1..1500), 9).unwrap();
                !catchup.is_done()
            } {
                streamed.extend(rows_of(&catchup.slice(&store.db, Duration::ZERO).unwrap()));
            }
            assert!(streamed.len() - before <= stream.limit && streamed[before..].is_sorted());
            let reached = catchup.end().reached.unwrap();
            (stream.after, stream.age) = (reached.mark, None);
            if !busy && !reached.more {
                break;
            }
            if rng.bool() {
                drop(store);
                store = open(&dir, LIMITS);
            }
        }
        streamed.sort_unstable();
        assert!(streamed == Vec::from_iter(stored), "seed {seed}");
    }
}

#[test]
fn a_damaged_block_fails_its_readers_and_is_left_alone_while_ingest_goes_on() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = open(&dir, LIMITS);
    put(&mut store, (0..300).map(|time| (0, time, time * time % 17)));
    store.seal(1, 1).unwrap();
    store.db.execute("UPDATE block_data SET vals = times", []).unwrap();
    let blocks = |store: &Store| {
        rows(&store.db, "SELECT times, vals FROM block_data", [], |row| <(Vec<u8>, Vec<u8>)>::try_from(row))
            .unwrap()
    };
    let before = blocks(&store);
    put(&mut store, [(0, 5, -1)].into_iter().chain((300..20_000).map(|time| (0, time, 1))));
    store.upkeep(Time::now()).unwrap();
    assert_eq!(blocks(&store), before);
    let read = |range: Range<i64>| {
        Scan::new(&store.catalog.read(), &subtask(None, None), &range, None).slice(
            &store.db,
            usize::MAX,
            Duration::from_secs(60),
        )
    };
    assert!(format!("{:#}", read(0..400).unwrap_err()).contains("is damaged"));
    assert_eq!(rows_of(&read(300..20_000).unwrap()).len(), 19_700);
}
