//! Real sensor logs, against figures that were computed independently. `DSSP_DATA` is their directory.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::*;

fn data() -> (PathBuf, Value) {
    let root = PathBuf::from(std::env::var_os("DSSP_DATA").expect("DSSP_DATA must name the data directory"));
    (root.clone(), serde_json::from_slice(&std::fs::read(root.join("expected.json")).unwrap()).unwrap())
}

fn replay(dir: &Dir, file: PathBuf, flags: &str) {
    let ran = dir.run_with(dir.dssp(&format!("publish --strict {flags}")).arg(file), b"");
    assert_eq!(ran.code, 0, "{ran:?}");
}

#[track_caller]
fn assert_figures(row: &Value, expected: &Value, what: &str) {
    for figure in ["count", "min", "max", "mean", "sum"] {
        let (found, wanted) = (row[figure].as_f64().unwrap(), expected[figure].as_f64().unwrap());
        assert!(
            (found - wanted).abs() <= 1e-9 * wanted.abs().max(1.0),
            "{what}: {figure} is {found}, not {wanted}"
        );
    }
}

#[test]
#[ignore = "needs the data sets"]
fn aberdeen_through_twenty_edges_in_four_domains() {
    let ((root, expected), dir) = (data(), Dir::new());
    let group = &expected["groups"]["sensor-community-aberdeen"];
    let (areas, mut config, mut edges) = (group["areas"].as_object().unwrap(), String::new(), Vec::new());
    for (area, about) in areas {
        config += &format!("[[domain]]\nname = '{area}'\n");
        for sensor in about["sensors"].as_array().unwrap().iter().map(|id| id.as_str().unwrap()) {
            config += &format!("[[domain.edge]]\nname = 'e{sensor}'\narea = 'aberdeen/{area}'\n");
            edges.push((
                format!("{area}/e{sensor}"),
                format!("sensor-community-aberdeen/2019-03-31_sds011_sensor_{sensor}.csv"),
            ));
        }
    }
    assert_eq!((areas.len(), edges.len()), (4, 20));
    let _site = Site::up(&dir, &config);
    let day = "--from 2019-03-31 --to 2019-04-01";
    let rounds = ["--column P2=pm25 --column P1=pm10", ""].map(|columns| {
        edges
            .iter()
            .for_each(|(edge, file)| replay(&dir, root.join(file), &format!("--mqtt {edge} {columns}")));
        for (kind, name) in [("pm25", "P2"), ("pm10", "P1")] {
            let ask = |flags: &str| {
                dir.rows(&format!("{kind} {day} --agg count,min,max,mean,sum {flags}")).remove(0)
            };
            assert_figures(&ask(""), &group["columns"][name], kind);
            areas.iter().for_each(|(area, about)| {
                assert_figures(&ask(&format!("--area aberdeen/{area}")), &about["columns"][name], area)
            });
        }
        (dir.rows(&format!("pm25 {day} --agg count,mean")), dir.rows(&format!("pm25 {day}")))
    });
    assert!(rounds[0] == rounds[1], "replaying the files changed an answer");
    let (total, readings) = &rounds[0];
    assert_eq!((readings.len(), &total[0]["count"]), (10_805, &json!(10_805)));
    assert_eq!(format!("{:.9}", total[0]["mean"].as_f64().unwrap()), "1.386254512");
    assert_eq!(
        dir.rows(&format!("pm25 {day} --agg count --bucket 1h"))[1]["count"],
        group["rows_in_hour_01"]
    );
    println!(
        "{}",
        dir.ok(&format!("query pm25 {day} --agg count,mean --by area")).out
            + &dir.ok(&format!("query pm25 {day} --agg count,mean")).out
    );
}

/// The columns of the data sets that must be recognised, and their kinds.
fn kind_of(column: &str) -> Option<&'static str> {
    match column {
        "T" | "ATMP" | "WTMP" => Some("temperature"),
        _ if column.starts_with("Temperature") => Some("temperature"),
        "RH" | "Humidity" | "RelativeHumidity_Avg" => Some("humidity"),
        "PRES" | "AirPressure_Avg" => Some("pressure"),
        "CO2" => Some("co2"),
        "P1" => Some("pm10"),
        "P2" => Some("pm25"),
        _ => None,
    }
}

#[test]
#[ignore = "needs the data sets"]
fn every_data_set_is_read_with_no_flags() {
    let ((root, expected), dir) = (data(), Dir::new());
    let files = expected["files"].as_object().unwrap();
    let edges: String = (0..files.len())
        .map(|number| format!("[[domain.edge]]\nname = 'e{number}'\narea = 'f{number}'\n"))
        .collect();
    let _site = Site::up(&dir, &format!("[[domain]]\nname = 'lab'\nshare = 'named'\n{edges}"));
    let mut checked = 0;
    for (number, (file, about)) in files.iter().enumerate() {
        replay(&dir, root.join(file), &format!("--mqtt lab/e{number}"));
        for kind in ["temperature", "humidity", "pressure", "co2", "pm10", "pm25"] {
            let columns: Vec<_> = about["columns"]
                .as_object()
                .unwrap()
                .iter()
                .filter(|(name, figures)| kind_of(name) == Some(kind) && figures["count"] != 0)
                .collect();
            let mut sensors = dir.rows(&format!(
                "{kind} --area f{number} --from 1990-01-01 --agg count,min,max,sum --by sensor"
            ));
            for (name, figures) in &columns {
                let is_its = |row: &mut Value| {
                    columns.len() == 1 || row["sensor"].as_str().unwrap().ends_with(&format!("/{name}"))
                };
                let own: Vec<Value> = sensors.extract_if(.., is_its).collect();
                let all = |figure: &'static str| own.iter().map(move |row| row[figure].as_f64().unwrap());
                let (count, sum) = (all("count").sum::<f64>(), all("sum").sum::<f64>());
                let found = json!({"count": count, "sum": sum, "mean": sum / count, "min": all("min").reduce(f64::min), "max": all("max").reduce(f64::max)});
                assert_figures(&found, figures, &format!("{file} {name}"));
                checked += 1;
            }
            assert_eq!(sensors, Vec::<Value>::new(), "{file} gave {kind} from another column");
        }
        let kind = if file.contains("aberdeen") { "pm25" } else { "temperature" };
        let latest = dir
            .rows(&format!("{kind} --area f{number}"))
            .iter()
            .map(|row| row["time"].as_str().unwrap().to_owned())
            .max();
        assert_eq!(json!(latest), about["time"]["latest"], "{file}");
    }
    println!("{checked} columns of {} files agree", files.len());
    assert!(checked >= 60);
}
