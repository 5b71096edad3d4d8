//! What a topic says: whose device it is, and whether it can hold readings at all.

use ciborium::Value;

use crate::payload::{get, label};

/// Last levels that are commands or housekeeping, on anybody's topic.
const NOT_READINGS: [&str; 15] = [
    "set",
    "get",
    "cmd",
    "cmnd",
    "command",
    "commands",
    "config",
    "availability",
    "available",
    "lwt",
    "online",
    "debug",
    "log",
    "logs",
    "will",
];
/// The Shelly components that are sensors. Others, such as a relay, report their own heat.
const SHELLY_SENSORS: [&str; 3] = ["temperature:", "humidity:", "illuminance:"];

/// How to read a topic.
#[derive(Debug, Clone, Default)]
pub(crate) struct Route {
    pub family: &'static str,
    /// Why it holds no readings.
    pub ignored: Option<&'static str>,
    /// The start of the sensor's name.
    pub device: Vec<String>,
    /// Levels that may name the quantity. The rest of them go into the sensor's name.
    pub names: Vec<String>,
    /// If any are given, only these parts of the payload hold readings. One that ends in a colon is a prefix.
    pub roots: &'static [&'static [&'static str]],
    /// Whether the first root repeats what the others say, in known units.
    pub first_root_repeats: bool,
    /// Whether the family sends one measurement on two topics.
    pub echoes: bool,
    /// Whether the family is known, so that the payload's `id` and like keys mean nothing more.
    pub known: bool,
    /// Whether keys such as `temperature_unit` are a display setting, and not the unit of the value.
    pub display_units: bool,
    /// Whether the maker chooses the keys, so that an unknown word in one marks a setting.
    pub fixed_keys: bool,
}

fn owned(levels: &[&str]) -> Vec<String> {
    levels.iter().filter(|level| !level.is_empty()).map(|level| (*level).to_owned()).collect()
}

impl Route {
    fn of(family: &'static str, device: &[&str], names: &[&str]) -> Self {
        Self { family, device: owned(device), names: owned(names), known: true, ..Self::default() }
    }

    fn ignored(family: &'static str, why: &'static str) -> Self {
        Self { family, ignored: Some(why), ..Self::default() }
    }

    fn echoing(self) -> Self {
        Self { echoes: true, ..self }
    }

    /// For a topic that belongs to no family.
    pub(crate) fn general(topic: &str) -> Self {
        Self { known: false, ..Self::of("general", &[], &topic.split('/').collect::<Vec<_>>()) }
    }
}

pub(crate) fn route(topic: &str, payload: &Value) -> Route {
    let levels: Vec<&str> = topic.split('/').collect();
    let is_object = payload.is_map();
    let status = |family| Route::ignored(family, "status");
    let housekeeping = |level: &&str| NOT_READINGS.iter().any(|word| level.eq_ignore_ascii_case(word));
    let is_zigbee = |base: &str| base.starts_with("zigbee2mqtt") || base == "z2m";
    match levels[..] {
        _ if levels.iter().any(|level| level.starts_with('$')) => status("general"),
        _ if levels.iter().any(|level| ["cmnd", "command", "commands"].contains(level)) => {
            Route::ignored("general", "command")
        }
        [.., "set" | "get"] | [.., "set" | "get", _] => Route::ignored("general", "command"),
        [base, _, .., "availability"] | [base, "bridge", ..] if is_zigbee(base) => status("Zigbee2MQTT"),
        _ if levels.last().is_some_and(housekeeping) && !is_zigbee(levels[0]) => status("general"),
        [base, ref name @ .., last] if is_zigbee(base) => {
            let route = if is_object {
                Route::of("Zigbee2MQTT", &levels[1..], &[])
            } else {
                Route::of("Zigbee2MQTT", name, &[last])
            };
            Route { display_units: true, fixed_keys: true, ..route.echoing() }
        }

        ["tasmota", "discovery", ..] => status("Tasmota"),
        [ref device @ .., "SENSOR" | "STATUS8" | "STATUS10"] if is_object => {
            let device: Vec<&str> =
                device.iter().copied().filter(|level| !["tele", "stat"].contains(level)).collect();
            Route { fixed_keys: true, ..Route::of("Tasmota", &device, &[]) }
        }
        [ref above @ .., last]
            if above.iter().any(|level| ["tele", "stat"].contains(level))
                && last.contains(char::is_uppercase)
                && !last.contains(char::is_lowercase) =>
        {
            status("Tasmota")
        }

        ["shellies", device, "sensor", name] => Route::of("Shelly", &[device], &[name]),
        ["shellies", device, name, probe] if name.starts_with("ext_") => {
            Route::of("Shelly", &[device], &[name, probe]).echoing()
        }
        [ref device @ .., "events", "rpc"] => {
            const ROOTS: &[&[&str]] = &[
                &["params", SHELLY_SENSORS[0]],
                &["params", SHELLY_SENSORS[1]],
                &["params", SHELLY_SENSORS[2]],
            ];
            Route { roots: ROOTS, ..Route::of("Shelly", device, &[]).echoing() }
        }
        [ref device @ .., "status", part] if SHELLY_SENSORS.iter().any(|sensor| part.starts_with(sensor)) => {
            Route::of("Shelly", device, &[part]).echoing()
        }
        [.., "status", part]
            if part.contains(':') || ["sys", "wifi", "mqtt", "cloud", "ble", "ws", "eth"].contains(&part) =>
        {
            status("Shelly")
        }
        [.., "rpc"] | ["shellies", ..] => status("Shelly"),

        ["v3", application, "devices", device, "up"] => {
            const ROOTS: &[&[&str]] =
                &[&["uplink_message", "normalized_payload"], &["uplink_message", "decoded_payload"]];
            Route {
                roots: ROOTS,
                first_root_repeats: true,
                ..Route::of(
                    "The Things Stack",
                    &[application.split('@').next().unwrap_or_default(), device],
                    &[],
                )
            }
        }
        ["v3", _, "devices", ..] => status("The Things Stack"),

        [.., "application", _, "device", device, "event", "up"] => {
            Route { roots: &[&["object"]], ..Route::of("ChirpStack", &[device], &[]) }
        }
        [.., "application", _, "device", _, _, _] | [.., "gateway", _, "event" | "state", _] => {
            status("ChirpStack")
        }

        ["rtl_433", .., "states"] => status("rtl_433"),
        _ if levels.contains(&"TPMS")
            || matches!(get(payload, "type").and_then(Value::as_text), Some("TPMS" | "TIRE")) =>
        {
            Route::ignored("rtl_433", "tyre_sensor")
        }
        ["rtl_433", _, "devices", ref device @ .., name] | ["rtl_433", "devices", ref device @ .., name] => {
            Route::of("rtl_433", device, &[name]).echoing()
        }
        _ if get(payload, "model").is_some()
            && levels.iter().any(|level| level.to_lowercase().starts_with("rtl_433")) =>
        {
            let parts =
                ["type", "model", "subtype", "channel", "id"].map(|key| get(payload, key).and_then(label));
            Route::of("rtl_433", &parts.iter().flatten().map(|part| &**part).collect::<Vec<_>>(), &[])
                .echoing()
        }

        [.., "SYStoMQTT"] => status("OpenMQTTGateway"),
        [.., "BTtoMQTT", device] => Route::of("OpenMQTTGateway", &[device], &[]).echoing(),
        [.., "BTtoMQTT", device, name] => Route::of("OpenMQTTGateway", &[device], &[name]).echoing(),

        ["homie", "5", device, node, name] | ["homie", device, node, name] => {
            Route::of("Homie", &[device], &[node, name])
        }

        [ref node @ .., "sensor", name, "state"] if !node.is_empty() => Route::of("ESPHome", node, &[name]),
        [_, .., "number" | "climate" | "select" | "switch" | "binary_sensor", _, "state"] => {
            status("ESPHome")
        }
        [_, "climate", _, part, "state"] if !part.starts_with("current_") => status("ESPHome"),
        [node, "climate", name, "current_temperature" | "current_humidity", "state"] => {
            Route::of("ESPHome", &[node, name], &levels[3..4])
        }

        _ => Route::general(topic),
    }
}
