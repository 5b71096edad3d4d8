//! What queries give, through every tier.

use std::collections::{BTreeMap, BTreeSet};

use dssp_schemas::{Answer, Encoding, Status, Time};
use serde_json::{Value, json};

use crate::support::*;

const BASE: i64 = 1_700_000_000_000_000;
const AREAS: [&str; 5] = ["a", "a/x", "a/x/deep", "ab", "b/y"];

/// (domain, area, sensor, time, value in quarters), in the order of rows.
type Reading = (String, String, String, i64, i64);

/// A row's domain, area and sensor, as far as it has them, and its bucket.
type Group<'a> = ([Option<&'a String>; 3], Option<i64>);

fn time(micros: i64) -> String {
    Time::from_micros(micros).to_string()
}

/// The rows that `query` should give, computed from all the readings with no cleverness.
fn plainly(all: &BTreeSet<Reading>, query: &Value) -> Value {
    let within = |area: &str| {
        let asked = query["areas"].as_array().unwrap();
        asked.is_empty()
            || asked.iter().any(|one| format!("{area}/").starts_with(&format!("{}/", one.as_str().unwrap())))
    };
    let bound = |key: &str| query[key].as_str().map(|text| text.parse::<Time>().unwrap().micros());
    let inside = all.iter().filter(|reading| within(&reading.1));
    let chosen: Vec<&Reading> = match bound("from").zip(bound("to")) {
        Some((from, to)) => inside.filter(|reading| (from..to).contains(&reading.3)).collect(),
        None => inside
            .map(|one| ((&one.0, &one.1, &one.2), one))
            .collect::<BTreeMap<_, _>>()
            .into_values()
            .collect(),
    };
    if query["aggregate"].is_null() {
        let row = |one: &&Reading| json!({"domain": one.0, "area": one.1, "sensor": one.2, "time": time(one.3), "value": one.4 as f64 / 4.0});
        return chosen.iter().map(row).collect();
    }
    let (by, bucket) = (
        query["by"].as_str(),
        query["bucket"].as_str().map(|text| text.replace("us", "").parse::<i64>().unwrap()),
    );
    let mut groups: BTreeMap<Group<'_>, Vec<f64>> = BTreeMap::new();
    if by.is_none() && bucket.is_none() {
        groups.insert(([None; 3], None), Vec::new());
    }
    for (domain, area, sensor, at, value) in chosen {
        let key = [("domain", domain), ("area", area), ("sensor", sensor)]
            .map(|(name, part)| (by == Some(name) || by == Some("sensor")).then_some(part));
        groups.entry((key, bucket.map(|size| at / size * size))).or_default().push(*value as f64 / 4.0);
    }
    let row = |(([domain, area, sensor], start), values): (Group<'_>, Vec<f64>)| {
        let (sum, min, max) = (
            values.iter().copied().reduce(|a, b| a + b),
            values.iter().copied().reduce(f64::min),
            values.iter().copied().reduce(f64::max),
        );
        let mut row = json!({"domain": domain, "area": area, "sensor": sensor, "time": start.map(time)});
        row.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let figures = json!({"count": values.len(), "sum": sum, "min": min, "max": max, "mean": sum.map(|sum| sum / values.len() as f64)});
        row.as_object_mut().unwrap().extend(figures.as_object().unwrap().clone());
        row
    };
    groups.into_iter().map(row).collect()
}

fn random_query(rng: &mut fastrand::Rng, areas: &[&str]) -> Value {
    let count = rng.usize(..3);
    let pick = |_| {
        let area = areas[rng.usize(..areas.len())];
        area.split('/').next().filter(|_| rng.bool()).unwrap_or(area)
    };
    let asked: Vec<&str> = (0..count).map(pick).collect();
    let mut query = json!({"areas": asked, "chunks": true});
    if rng.u8(..4) > 0 {
        let from = BASE + rng.i64(-1000..20_000);
        (query["from"], query["to"]) =
            (time(from).into(), time(from + [0, 1, 300, 30_000][rng.usize(..4)]).into());
    }
    if rng.u8(..3) > 0 {
        query["aggregate"] = json!(["count", "sum", "min", "max", "mean"]);
        query["by"] = json!([None, Some("domain"), Some("area"), Some("sensor")][rng.usize(..4)]);
        query["bucket"] = json!([None, None, Some("7us"), Some("9000us")][rng.usize(..4)]);
    }
    query
}

#[test]
fn the_federated_answer_equals_a_plain_computation_over_all_the_readings() {
    for seed in 0..3 {
        let (dir, rng) = (Dir::new(), &mut fastrand::Rng::with_seed(seed));
        let (mut config, mut edges) = (String::new(), Vec::new());
        for domain in 0..rng.usize(1..4) {
            config += &format!("[[domain]]\nname = 'd{domain}'\nshare = 'named'\n");
            for edge in 0..rng.i64(1..4) {
                let area = AREAS[rng.usize(..AREAS.len())];
                config += &format!("[[domain.edge]]\nname = 'e{edge}'\narea = '{}'\n", area.to_uppercase());
                edges.push((format!("d{domain}"), edge, area));
            }
        }
        let (areas, mut all, mut sent) =
            (Vec::from_iter(edges.iter().map(|edge| edge.2)), BTreeSet::new(), BTreeMap::new());
        // A clean stop seals every row, so the second round's late and repeated readings fall among blocks.
        for round in 0..2 {
            let site = Site::up(&dir, &config);
            for (domain, edge, area) in &edges {
                let messages: &mut Vec<(String, String)> = sent.entry((domain, edge)).or_default();
                for sensor in ["s1", "s2", "é"] {
                    let count =
                        if round == 0 && sensor == "s1" && *edge == 0 { 6000 } else { rng.usize(1..250) };
                    // Edges may share an area and so a sensor, but they never hear the very same reading.
                    let readings: Vec<_> =
                        (0..count).map(|_| (BASE + rng.i64(0..20_000), 3 * rng.i64(-4..4) + edge)).collect();
                    all.extend(readings.iter().map(|(at, value)| {
                        (domain.clone(), area.to_string(), sensor.to_owned(), *at, *value)
                    }));
                    let items: Value = readings
                        .iter()
                        .map(|(at, value)| json!({"time": time(*at), "value": *value as f64 / 4.0}))
                        .collect();
                    messages.push((format!("sensors/{sensor}/co2"), items.to_string()));
                }
                publish_all(site.port(&format!("{domain}/e{edge}")), messages.clone());
            }
            let mut app = site.app();
            for _ in 0..40 {
                let query = random_query(rng, &areas);
                let (mut answer, mut rows) = (app.query("local", "co2", &query), Vec::new());
                while let Some(next) = answer["next"].as_str().map(str::to_owned) {
                    rows.append(answer["rows"].as_array_mut().unwrap());
                    answer = serde_json::from_slice(&app.request("local", &next, b"")).unwrap();
                }
                assert_eq!(answer["status"], "complete", "{query}: {answer}");
                rows.append(answer["rows"].as_array_mut().unwrap());
                assert!(Value::from(rows) == plainly(&all, &query), "seed {seed}, round {round}: {query}");
            }
            site.process.stop();
        }
    }
}

#[test]
fn a_large_result_comes_whole_in_chunks_or_as_an_error_and_never_cut_short() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let log: String = (0..40_000).map(|n| format!("{},{n}\n", time(BASE + n * 1000))).collect();
    assert_eq!(
        dir.run_with(&mut dir.dssp("publish --mqtt city/roof -"), format!("time,co2\n{log}").as_bytes()).code,
        0
    );
    let expected: Value = (0..40_000).map(f64::from).collect();

    assert!(column(&dir.rows("co2 --from 2020-01-01"), "value") == expected);
    assert_eq!(dir.ok("query co2 --from 2020-01-01 --format csv").out.lines().count(), 40_001);
    assert_eq!(dir.rows("co2 --from 2020-01-01 --agg max --bucket 1ms").len(), 40_000);
    let plain = site.app().query("local", "co2", &json!({"from": "2020-01-01"}));
    assert_eq!((&plain["error"]["code"], &plain["rows"]), (&json!("too_large"), &Value::Null));

    let mut app = site.app();
    let first = app.query("local", "co2", &json!({"id": "dropped", "from": "2020-01-01", "chunks": true}));
    assert_eq!((&first["status"], &first["chunk"]), (&json!("more"), &json!(0)));
    app.publish("dssp.v1.cancel.local.dropped", "", b"", b"").unwrap();
    let again = first["next"].as_str().unwrap().strip_suffix('1').unwrap().to_owned() + "0";
    until("it is cancelled", || {
        String::from_utf8(app.request("local", &again, b"")).unwrap().contains("expired")
    });

    let mut tail = dir.spawn("tail co2 --format json --count 2");
    tail.until_logged("Listening");
    assert_eq!(dir.ok("query co2 --publish --id small").out, "small\n");
    tail.until_logged("small");
    dir.ok("query co2 --from 2020-01-01 --publish --id big");
    let results: Vec<Value> =
        tail.finish().lines().skip(1).map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        (column(&results, "id"), column(&results, "status")),
        (json!(["small", "big"]), json!(["complete", "complete"]))
    );
    assert!(column(results[1]["rows"].as_array().unwrap(), "value") == expected);
}

#[test]
fn no_coverage_no_data_and_bad_input_each_name_their_cause() {
    let dir = Dir::new();
    dir.fails("query co2", "dssp demo");
    let site = Site::up(&dir, ONE_EDGE);
    assert_eq!(dir.rows("co2"), Vec::<Value>::new());
    assert_eq!(dir.rows("co2 --last 1h --agg count,mean"), [json!({"count": 0, "mean": null})]);
    for (arguments, code, cause) in [
        ("temprature", "unknown_service", "did you mean `temperature`"),
        ("co2 --area aberdeen --area aberden", "no_coverage", "`aberden`; did you mean `aberdeen`"),
        ("co2 --area aberdeen/city/docks", "no_coverage", "finest area"),
        ("co2 --from 2020-01-02 --to 2020-01-01", "bad_query", "reversed"),
        ("co2 --near 95,0 --radius 1km", "bad_query", "latitude"),
    ] {
        let error = &dir.query(arguments)["error"];
        assert!(error["code"] == code && error["message"].as_str().unwrap().contains(cause), "{error}");
    }
    assert_eq!(dir.fails("query co2 --slo 99", "p99=500ms").code, 2);
    assert_eq!(dir.fails("query co2 --agg median", "use count").code, 2);

    let mut app = site.app();
    for (payload, cause) in [
        (&br#"{"aeras": []}"#[..], "aeras"),
        (b"{", "malformed JSON"),
        (b"\xa1\x61", "malformed CBOR"),
        (b"7", "object"),
    ] {
        let reply = app.request("local", "dssp.v1.query.local.co2", payload);
        let error = dssp_schemas::decode::<Answer>(&reply).unwrap().error.unwrap();
        assert!(error.code.as_str() == "bad_query" && error.message.contains(cause), "{error}");
        assert_eq!(Encoding::of(&reply), Encoding::of(payload));
    }
    let reply =
        app.request("local", "dssp.v1.query.local.co2", &Encoding::Cbor.encode(&json!({"slo": "none"})));
    let answer: Answer = dssp_schemas::decode(&reply).unwrap();
    assert_eq!(
        (Encoding::of(&reply), answer.status, answer.slo_met),
        (Encoding::Cbor, Status::Complete, None)
    );
}

#[test]
fn a_sensors_name_stays_text_in_csv_and_on_a_terminal() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let reading = r#"{"value": -1.5, "time": "2026-03-14T09:26:53.000001Z"}"#;
    publish_all(
        site.port("city/roof"),
        [("sensors/=cmd();\"x\"\u{202e}/co2", reading), ("bad\u{1b}[2J", "\u{1b}[2J")],
    );
    let cell = "\"'=cmd();\"\"x\"\"\u{202e}\"";
    assert_eq!(
        dir.ok("query co2 --format csv").out,
        format!(
            "time,domain,area,sensor,value\n2026-03-14T09:26:53.000001Z,city,aberdeen/city,{cell},-1.5\n"
        )
    );
    assert!(dir.ok("edge export city/roof").out.ends_with(&format!("aberdeen/city,{cell},co2,-1.5,ppm\n")));
    let shown = dir.ok("query co2").out + &dir.ok("edge status city/roof").out;
    assert!(shown.contains("bad\\u{1b}") && !shown.contains(['\u{1b}', '\u{202e}']), "{shown}");
}

#[test]
fn places_are_matched_on_the_coarse_grid_and_across_180_degrees() {
    let dir = Dir::new();
    let edge = |name: &str, lon: f64| {
        format!(
            "[[domain]]\nname = '{name}'\nshare = 'named'\nlocation_precision = 0.5\n[[domain.edge]]\nname = 'e'\narea = '{name}'\nlat = -17.1\nlon = {lon}\n"
        )
    };
    let site = Site::up(&dir, &[edge("east", 179.8), edge("west", -179.8), edge("far", 10.0)].concat());
    ["east/e", "west/e", "far/e"]
        .iter()
        .for_each(|edge| publish_all(site.port(edge), [("sensors/home/co2", "1")]));
    publish_all(site.port("far/e"), [("sensors/buoy/co2", r#"{"value": 2, "lat": -17.2, "lon": 179.1}"#)]);
    let late = r#"{"value": 2, "lat": 0.5, "lon": 0.5, "time": "2020-01-01T00:00:00Z"}"#;
    publish_all(site.port("far/e"), [("sensors/buoy/co2", late)]);
    until("the buoy's place is registered", || {
        dir.ok("discover --bbox 179.1,-18,179.2,-17").out.contains("far")
    });
    dir.write("fiji.json", r#"{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [[[179.6, -18], [-179, -18], [-179, -16], [179.6, -16], [179.6, -18]]]}}"#);
    for (place, domains) in [
        ("--bbox 179.6,-18,-179,-16", json!(["east", "west"])),
        ("--geojson fiji.json", json!(["east", "west"])),
        ("--near -17.2,180 --radius 80km", json!(["east", "far", "west"])),
        // 40 km from the sensor, but in its cell.
        ("--near -17.45,179.55 --radius 1m", json!(["east"])),
    ] {
        assert_eq!(column(&dir.rows(&format!("co2 {place}")), "domain"), domains, "{place}");
        assert_eq!(
            column(
                dir.ok(&format!("discover co2 {place} --format json")).json().as_array().unwrap(),
                "domain"
            ),
            domains
        );
    }
    assert_eq!(dir.query("co2 --bbox 0,0,1,1")["error"]["code"], "no_coverage");
}

#[test]
fn quantiles_over_several_domains_are_those_of_all_their_readings() {
    let dir = Dir::new();
    let site = Site::up(
        &dir,
        &format!("{ONE_EDGE}[[domain]]\nname = 'farm'\n[[domain.edge]]\nname = 'barn'\narea = 'farm'\n"),
    );
    publish_numbered(site.port("city/roof"), "s", 1_600_000_000, 1..901);
    publish_numbered(site.port("farm/barn"), "s", 1_600_000_000, 901..1001);
    let ask = |flags: &str| dir.rows(&format!("co2 --agg p0,p50,p95,p99.9,p100 {flags}"));
    assert_eq!(
        ask("--from 2020-01-01"),
        [json!({"p0": 1.0, "p50": 500.0, "p95": 950.0, "p99.9": 999.0, "p100": 1000.0})]
    );
    assert_eq!(column(&ask("--from 2020-01-01 --by domain"), "p50"), json!([450.0, 950.0]));
    assert_eq!(
        column(&ask("--from 2020-01-01 --bucket 1s"), "p95"),
        Value::from_iter((1..=1000).map(f64::from))
    );
    assert_eq!((&ask("")[0]["p50"], &ask("--to 2000-01-01")[0]["p50"]), (&json!(900.0), &Value::Null));

    publish_numbered(site.port("farm/barn"), "t", 1_600_000_000, 1001..20_001);
    let row = &ask("--from 2020-01-01")[0];
    for (name, truth) in [("p50", 10_000.0), ("p95", 19_000.0), ("p100", 20_000.0)] {
        assert!((row[name].as_f64().unwrap() / truth - 1.0).abs() < 0.004, "{row}");
    }
}
