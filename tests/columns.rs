//! Raw readings as columns.

use dssp_schemas::{Answer, Encoding, Row, decode};
use serde_json::json;

use crate::support::*;

#[test]
fn columns_hold_the_same_readings_as_rows_in_either_encoding_and_across_chunks() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    for sensor in ["a", "b"] {
        publish_numbered(site.port("city/roof"), sensor, 1_700_000_000, 0..12_000);
    }
    let (mut app, rows) = (site.app(), dir.rows("co2 --from 2020-01-01"));
    assert_eq!(rows.len(), 24_000);
    for encoding in [Encoding::Json, Encoding::Cbor] {
        let query = encoding.encode(&json!({"from": "2020-01-01", "columns": true, "chunks": true}));
        let mut pages: Vec<Answer> =
            vec![decode(&app.request("local", "dssp.v1.query.local.co2", &query)).unwrap()];
        while let Some(next) = pages.last().unwrap().next.clone() {
            pages.push(decode(&app.request("local", &next, b"")).unwrap());
        }
        assert!(pages.len() > 1, "{encoding:?}");
        let columns = Vec::from_iter(pages.into_iter().flat_map(|page| page.rows));
        assert!(
            columns.len() < 240
                && json!(Vec::from_iter(columns.into_iter().flat_map(Row::unfolded))) == json!(rows)
        );
    }
    let latest = app.query("local", "co2", &json!({"columns": true}));
    assert_eq!(column(latest["rows"].as_array().unwrap(), "values"), json!([[11_999.0], [11_999.0]]));
    let mixed = app.query("local", "co2", &json!({"columns": true, "aggregate": ["mean"]}));
    assert_eq!(mixed["error"]["code"], "bad_query");
}
