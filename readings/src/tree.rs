//! Walks a JSON or CBOR value, and gives each number with the names, time and unit around it.

use ciborium::Value;
use dssp_schemas::Kind;

use crate::{
    Vocabulary,
    clock::Stamp,
    family::Route,
    leaf::Leaf,
    payload::{self, Scalar, label, plain},
    vocabulary::words,
};

const MAX_DEPTH: usize = 16;
/// In lower case, and best first.
const TIME_KEYS: [&str; 12] = [
    "measured_at",
    "timestamp",
    "time",
    "ts",
    "datetime",
    "date_time",
    "last_seen",
    "received_at",
    "unixtime",
    "epoch",
    "created_at",
    "date",
];
const DEVICE_KEYS: [&str; 18] = [
    "site",
    "location",
    "room",
    "name",
    "model",
    "device",
    "device_id",
    "deviceid",
    "dev_eui",
    "deveui",
    "mac",
    "node",
    "node_id",
    "sensor",
    "sensor_id",
    "sensorid",
    "channel",
    "id",
];
const VALUE_KEYS: [&str; 2] = ["value", "measurementValue"];
/// Beside a `value`, these say what it is.
const NAME_KEYS: [&str; 5] = ["type", "kind", "value_type", "quantity", "name"];
const UNIT_KEYS: [&str; 5] = ["unit", "units", "unit_of_measurement", "uom", "scale"];
/// Envelopes, which add nothing to a sensor's name.
const WRAPPERS: [&str; 2] = ["StatusSNS", "ZbReceived"];
/// The first words of objects that hold settings, or a board's own state.
const NOT_SENSORS: [&str; 17] = [
    "esp",
    "cpu",
    "mcu",
    "sys",
    "system",
    "wifi",
    "settings",
    "config",
    "target",
    "setpoint",
    "forecast",
    "alarm",
    "threshold",
    "thresholds",
    "calibration",
    "global",
    "battery",
];

/// What an object says about the values inside it.
#[derive(Clone, Copy, Default)]
struct Context<'a> {
    stamp: Stamp,
    unit: Option<&'a str>,
}

pub(crate) struct Walk<'a, F> {
    vocabulary: &'a Vocabulary,
    route: &'a Route,
    visit: F,
    path: Vec<String>,
    names: Vec<String>,
    device: Vec<String>,
    units_by_kind: Vec<(Kind, String)>,
}

fn find<'a>(entries: &'a [(Value, Value)], key: &str) -> Option<&'a Value> {
    let named = |name: &Value| name.as_text().is_some_and(|name| name.eq_ignore_ascii_case(key));
    entries.iter().find(|(name, value)| named(name) && !value.is_null()).map(|(_, value)| value)
}

fn own_stamp(entries: &[(Value, Value)]) -> Option<Stamp> {
    let mut stamps = TIME_KEYS.iter().filter_map(|key| find(entries, key)).map(payload::stamp);
    stamps.clone().find(|stamp| !stamp.is_doubtful()).or_else(|| stamps.next())
}

/// The values that name a device. An `id` that looks like a message's own is left out.
fn device_of(entries: &[(Value, Value)]) -> impl Iterator<Item = String> {
    let of_message =
        |id: &str| id.matches('-').count() == 4 || id.parse::<u64>().is_ok_and(|number| number > 0xff_ffff);
    let (has_model, has_value) =
        (find(entries, "model").is_some(), VALUE_KEYS.iter().any(|key| find(entries, key).is_some()));
    let own = DEVICE_KEYS.iter().filter_map(move |key| {
        let names_device = |id: &str| match *key {
            "id" => has_model || !of_message(id),
            "name" => !has_value,
            _ => true,
        };
        find(entries, key).and_then(label).filter(|id| names_device(id)).map(String::from)
    });
    // As Telegraf writes them.
    let tags = find(entries, "tags").and_then(Value::as_map).into_iter().flatten().take(16);
    own.chain(tags.filter_map(|(_, value)| label(value)).map(String::from))
}

impl<'a, F: FnMut(&Leaf<'_>)> Walk<'a, F> {
    pub(crate) fn new(vocabulary: &'a Vocabulary, route: &'a Route, visit: F) -> Self {
        let (path, names, device, units_by_kind) = Default::default();
        Self { vocabulary, route, visit, path, names, device, units_by_kind }
    }

    /// Visits the numbers under `root`, whose own keys stay out of sensors' names.
    pub(crate) fn run(&mut self, value: &Value, root: &[&str]) {
        self.walk(value, root, Context::default(), true);
    }

    fn walk<'v>(&mut self, value: &'v Value, root: &[&str], context: Context<'v>, is_record: bool) {
        match plain(value) {
            Value::Map(_) | Value::Array(_) if self.path.len() >= MAX_DEPTH => {}
            Value::Map(entries) => self.object(entries, root, context, is_record),
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    // Records tell themselves apart. Bare values in a named list are probes.
                    let described = plain(item).as_map().is_some_and(|entries| {
                        own_stamp(entries).is_some()
                            || NAME_KEYS.iter().chain(&DEVICE_KEYS).any(|key| find(entries, key).is_some())
                    });
                    let name = (!described && (!self.names.is_empty() || index > 0 && !self.path.is_empty()))
                        .then(|| index.to_string());
                    self.descend(index.to_string(), name, |walk| walk.walk(item, root, context, true));
                }
            }
            _ if !root.is_empty() => {}
            scalar => {
                let (value, unit) = match payload::scalar(scalar) {
                    Scalar::Number(number, unit) => (Some(number), unit),
                    Scalar::Blank => (None, None),
                    Scalar::Other => return,
                };
                (self.visit)(&Leaf {
                    value,
                    ambiguous: payload::is_ambiguous(scalar),
                    field: &self.path.join("."),
                    names: &self.names,
                    device: &self.device,
                    unit: unit.or(context.unit),
                    units_by_kind: &self.units_by_kind,
                    stamp: context.stamp,
                    ..Leaf::BARE
                });
            }
        }
    }

    fn descend(&mut self, key: String, name: Option<String>, into: impl FnOnce(&mut Self)) {
        let depth = self.names.len();
        self.path.push(key);
        self.names.extend(name);
        into(self);
        self.path.pop();
        self.names.truncate(depth);
    }

    fn object<'v>(
        &mut self,
        entries: &'v [(Value, Value)],
        root: &[&str],
        outer: Context<'v>,
        is_record: bool,
    ) {
        let own = own_stamp(entries).filter(|stamp| !stamp.is_doubtful() || outer.stamp.is_doubtful());
        let stamp = own.unwrap_or(outer.stamp);
        let unit = UNIT_KEYS.iter().find_map(|key| find(entries, key)?.as_text());
        let what = NAME_KEYS.iter().find_map(|key| label(find(entries, key)?));
        let is_value = |key: &str| VALUE_KEYS.iter().any(|value| key.eq_ignore_ascii_case(value));
        let (devices, units) = (self.device.len(), self.units_by_kind.len());
        if is_record && root.is_empty() && (!self.route.known || !self.path.is_empty()) {
            self.device.extend(device_of(entries));
        }
        if !self.route.display_units {
            let stated = |(key, value): &(Value, Value)| {
                let unit = value.as_text().filter(|unit| unit.len() <= dssp_protocol::MAX_UNIT)?;
                Some((self.vocabulary.unit_key(key.as_text()?)?, unit.to_owned()))
            };
            self.units_by_kind.extend(entries.iter().filter_map(stated).take(16));
        }
        for (key, value) in entries.iter().filter_map(|(key, value)| Some((label(key)?.into_owned(), value)))
        {
            let (rest, name) = match root.split_first() {
                Some((step, rest)) if *step == key => (rest, None),
                Some((step, rest)) if step.ends_with(':') && key.starts_with(step) => {
                    (rest, Some(key.clone()))
                }
                Some(_) => continue,
                None if value.is_map()
                    && words(&key).first().is_some_and(|word| NOT_SENSORS.contains(&&**word)) =>
                {
                    continue;
                }
                None if WRAPPERS.contains(&&*key) => (root, None),
                None if is_value(&key) => (root, what.as_deref().map(str::to_owned)),
                None => (root, Some(key.clone())),
            };
            // One `unit` beside several quantities belongs to whichever it fits.
            let context = Context { stamp, unit: unit.filter(|_| is_value(&key)) };
            let shared = unit
                .filter(|unit| unit.len() <= dssp_protocol::MAX_UNIT && context.unit.is_none())
                .and_then(|unit| {
                    let crate::Named::Quantity(quantity) = self.vocabulary.identify(&key) else {
                        return None;
                    };
                    crate::unit::Conversion::between(unit, self.vocabulary.unit_of(&quantity.kind))?;
                    Some((quantity.kind, unit.to_owned()))
                });
            let depth = self.units_by_kind.len();
            self.units_by_kind.extend(shared);
            self.descend(key, name, |walk| walk.walk(value, rest, context, false));
            self.units_by_kind.truncate(depth);
        }
        self.device.truncate(devices);
        self.units_by_kind.truncate(units);
    }
}
