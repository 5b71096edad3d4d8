//! Writes `dssp.schema.json` and `asyncapi.json` from the types, and fails when the files are stale.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings, json_schema};
use serde_json::{Map, Value, json};

use crate::{subject::Action, *};

/// The schema of a type whose serde form is written by hand.
macro_rules! described {
    ($($type:ident: |$generator:tt| $schema:tt)*) => {$(
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

const NAME: &str = "^[a-z0-9_-]{1,64}$";
const AGGREGATE: &str = r"^(count|sum|min|max|mean|p[0-9]{1,4}(\.[0-9]{1,4})?)$";

described! {
    DomainName: |_| {"type": "string", "pattern": NAME}
    ServiceName: |_| {"type": "string", "pattern": NAME}
    QueryId: |_| {"type": "string", "pattern": "^[A-Za-z0-9_-]{1,64}$"}
    Area: |_| {"type": "string", "minLength": 1, "description": "A path that covers all paths below it.", "examples": ["aberdeen/city"]}
    Time: |_| {"type": "string", "description": "RFC 3339, to the microsecond. A date alone, or a time with no zone, is UTC.", "examples": ["2026-03-14T09:26:53Z"]}
    Span: |_| {"type": "string", "description": "A positive length of time.", "examples": ["500ms", "1h30m", "7d"]}
    Aggregate: |_| {"type": "string", "pattern": AGGREGATE, "examples": ["mean", "p95"]}
    By: |_| {"type": "string", "enum": [By::Domain, By::Area, By::Sensor]}
    Condition: |_| {"type": "string", "pattern": "[<>]", "examples": ["value > 50", "mean <= 3"]}
    Percentile: |_| {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 100}
    Slo: |of| {
        "type": "object",
        "properties": {"percentile": of.subschema_for::<Percentile>(), "latency": of.subschema_for::<Span>()},
        "required": ["percentile", "latency"],
        "additionalProperties": false
    }
    Promise: |of| {"anyOf": [of.subschema_for::<Slo>(), {"type": "string", "examples": ["p99=500ms", "none"]}]}
    Row: |of| {
        "type": "object",
        "description": "A reading, or a group's aggregates, each under its own name.",
        "properties": {
            "time": of.subschema_for::<Time>(),
            "domain": of.subschema_for::<DomainName>(),
            "area": of.subschema_for::<Area>(),
            "sensor": {"type": "string"},
            "value": {"type": "number"},
            "times": {"type": "array", "items": {"type": "integer"}, "description": "With `columns`: microseconds since 1970. In CBOR, a typed array with tag 79."},
            "values": {"type": "array", "items": {"type": "number"}, "description": "With `columns`: one for each time. In CBOR, a typed array with tag 86."}
        },
        "patternProperties": {AGGREGATE: {"type": ["number", "null"]}}
    }
}

/// Every message's schema, with references that start with `path`.
fn definitions(path: &'static str) -> Map<String, Value> {
    let mut of =
        SchemaSettings::draft07().with(|settings| settings.definitions_path = path.into()).into_generator();
    let _messages = [
        of.subschema_for::<Standing>(),
        of.subschema_for::<Change>(),
        of.subschema_for::<Listings>(),
        of.subschema_for::<ReadLog>(),
        of.subschema_for::<Log>(),
    ];
    let mut all = of.take_definitions(true);
    // A reader in Rust is lenient, but every answer has a status, and absent fields are left out.
    let answer = &mut all["Answer"];
    answer["required"] = json!(["status"]);
    for field in answer["properties"].as_object_mut().unwrap().values_mut() {
        field.as_object_mut().unwrap().remove("default");
    }
    all
}

fn json_schema() -> Value {
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "DSSP",
        "description": "The messages between DSSP and a buyer's apps. Refer to one as #/definitions/Query.",
        "definitions": definitions("/definitions"),
    })
}

fn async_api() -> Value {
    let (buyer, service, id) =
        ("_buyer_".parse().unwrap(), "_service_".parse().unwrap(), "_id_".parse().unwrap());
    let managed = |action| subject::standing(&buyer, &id, action);
    let (mut channels, mut operations, mut messages) = (Map::new(), Map::new(), Map::new());
    let to = |path: String| json!({"$ref": format!("#/{path}")});
    let carrying = |names: &[&str]| {
        Map::from_iter(names.iter().map(|name| (name.to_string(), to(format!("components/messages/{name}")))))
    };
    let replies = ["Answer", "Listing", "Listings", "Log"];
    for (name, address, message, reply, summary) in [
        (
            "query",
            subject::query(&buyer, &service),
            "Query",
            "Answer",
            "Ask once. With no reply subject, the answer goes to the result channel.",
        ),
        (
            "chunk",
            "dssp.v1.chunk._buyer_._scheduler_._result_._chunk_".into(),
            "Empty",
            "Answer",
            "Fetch a chunk of a large result, on the subject that `next` names.",
        ),
        ("cancel", subject::cancel(&buyer, &id), "Empty", "", "Stop a one-off query."),
        (
            "result",
            subject::result(&buyer, &service, &id),
            "Answer",
            "",
            "Hear the results of published and standing queries.",
        ),
        ("stand", subject::stand(&buyer, &service), "Standing", "Listing", "Make a standing query."),
        (
            "listStanding",
            subject::listings(&buyer),
            "Empty",
            "Listings",
            "List the standing queries of all schedulers.",
        ),
        ("getStanding", managed(Action::Get), "Empty", "Listing", "Show a standing query."),
        (
            "changeStanding",
            managed(Action::Change),
            "Change",
            "Listing",
            "Change a standing query from its next round.",
        ),
        ("cancelStanding", managed(Action::Cancel), "Empty", "Listing", "End a standing query."),
        ("readLog", managed(Action::Log), "ReadLog", "Log", "Read a standing query's numbered results."),
    ] {
        let parameters: Vec<&str> =
            address.split('.').filter_map(|token| token.strip_prefix('_')?.strip_suffix('_')).collect();
        let template = parameters
            .iter()
            .fold(address.clone(), |text, one| text.replace(&format!("_{one}_"), &format!("{{{one}}}")));
        let parameters = Map::from_iter(parameters.iter().map(|one| (one.to_string(), json!({}))));
        channels.insert(
            name.into(),
            json!({"address": template, "parameters": parameters, "messages": carrying(&[message])}),
        );
        let action = if message == "Answer" { "receive" } else { "send" };
        let mut operation =
            json!({"action": action, "summary": summary, "channel": to(format!("channels/{name}"))});
        if !reply.is_empty() {
            let possible = replies.iter().filter(|one| [reply, "Answer"].contains(one));
            let possible = Vec::from_iter(possible.map(|one| to(format!("channels/inbox/messages/{one}"))));
            operation["reply"] = json!({"channel": to("channels/inbox".into()), "messages": possible});
        }
        operations.insert(name.into(), operation);
    }
    let inbox = "The request's reply subject, which must start with `_INBOX_<buyer>.`. A failure is an Answer with the status `error`.";
    channels.insert(
        "inbox".into(),
        json!({"address": null, "description": inbox, "messages": carrying(&replies)}),
    );
    let headers = json!({"type": "object", "properties": {"traceparent": {"type": "string", "description": "W3C Trace Context."}}});
    for name in ["Query", "Standing", "Change", "ReadLog"].into_iter().chain(replies) {
        messages.insert(
            name.into(),
            json!({"payload": to(format!("components/schemas/{name}")), "headers": headers}),
        );
    }
    messages.insert("Empty".into(), json!({"summary": "No payload."}));
    json!({
        "asyncapi": "3.0.0",
        "info": {"title": "A DSSP app", "version": "1", "description": "What a buyer's app sends and receives. It may write JSON or CBOR, and is answered in the same."},
        "defaultContentType": "application/json",
        "servers": {"federation": {"host": "127.0.0.1:4222", "protocol": "nats", "description": "Sign in with the buyer's nkey."}},
        "channels": channels,
        "operations": operations,
        "components": {"messages": messages, "schemas": definitions("/components/schemas")},
    })
}

#[test]
fn the_published_contract_is_that_of_the_types() {
    for (name, document) in [("dssp.schema.json", json_schema()), ("asyncapi.json", async_api())] {
        let (path, text) = (format!("{}/{name}", env!("CARGO_MANIFEST_DIR")), format!("{document:#}\n"));
        if std::env::var_os("DSSP_WRITE_CONTRACT").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        let current = std::fs::read_to_string(&path).is_ok_and(|old| old == text);
        assert!(current, "{name} is stale; run `DSSP_WRITE_CONTRACT=1 cargo test --lib spec`");
    }
}
