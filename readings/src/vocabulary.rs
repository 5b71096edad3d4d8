//! Which quantity a name such as `TempC_SHT`, `pm2_5_ug_m3` or `AirPressure_Avg` stands for.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use dssp_schemas::Kind;
use unicode_normalization::UnicodeNormalization;

use crate::{KindConfig, unit::Conversion};

/// For each kind, the runs of words that name it. A unit follows a colon where the words imply one.
const PHRASES: &[(&str, &str)] = &[
    (
        "temperature",
        "temperature|temp|temperatur|temperatura|température|temperatuur|atmp|wtmp|airtemp|tair|tmp|\
         celsius:Cel|fahrenheit:degF|air tc:Cel|温度|気温|\
         температура|tempc:Cel|tempf:degF|t c:Cel|t f:degF",
    ),
    (
        "humidity",
        "humidity|hum|humi|humid|rh|relhum|rhum|luchtvochtigheid|\
         luftfeuchtigkeit|luftfeuchte|feuchte|humidité|humedad|湿度|влажность",
    ),
    (
        "pressure",
        "pressure|pres|press|barometer|baro|bp|baromrelin:inHg|airpressure|\
         luftdruck|pression|presión|気圧|давление",
    ),
    ("co2", "co 2|rco 2|carbon dioxide|carbondioxide"),
    ("pm25", "pm 2 5|pm 25|pm 2 p 5|sds p 2|pm 02|particulate matter 2 5"),
    ("pm10", "pm 10 0|pm 10|sds p 1|particulate matter 10 0|particulate matter 10"),
    ("pm1", "pm 1 0|pm 1|pm 01|particulate matter 1 0"),
    ("water_level", "water level|waterlevel|river level|water depth|liquid depth|tide|pegel|wasserstand"),
    ("traffic", "traffic|traffic flow|traffic volume"),
    ("illuminance", "illuminance|illumination|light intensity|light lux:lx|lux:lx"),
    ("noise", "noise level|sound level|laeq"),
    ("wind_speed", "wind speed|windspeed|wind avg|wind spd|wspd"),
    ("rainfall", "rainfall|precipitation"),
    ("soil_moisture", "soil moisture|soil humidity|water soil|moisture|moi"),
];

/// Words that turn a quantity's name into that of something else.
const LOOKALIKES: &str = "\
    accuracy alarm alert apparent aqi away battery batt boost bulb cal calibrate calibration cf change \
    chill chip color colour comfort compensation config consigne core correction count cpu crit deadzone \
    delta desired device dew dewpoint diff dp duration eco enable enabled eq equivalent err error esp \
    estimated fault feels flag forecast frost gefühlte gpu gust heatindex holiday hysteresis id index \
    interval limit linkquality max maximum mcu min minimum mode number offset oil overtemperature \
    precision preset probability qc quality range rate ratio raw report res resolution rosée rssi scale \
    scaled sd sea sealevel sensitivity set setpoint setting signal snr soc soll sollwert status std \
    stddev target taupunkt tendency threshold time timestamp tire tolerance trend type tyre unit units \
    uptime vapor vapour voltage warning wifi windchill";

/// Words that do so only right beside these kinds' names, as they also occur in the names of places.
const NEIGHBOURS: [(&str, &str); 5] = [
    ("", "high low hi lo"),
    ("co2", "e"),
    ("humidity", "a abs absolute"),
    ("temperature", "p"),
    ("pressure", "long short double"),
];

/// After a quantity's name, these make it the name of a device.
const DEVICES: &str = "sensor monitor meter probe node";

/// Words that tell no two sensors apart.
const FILLERS: &str = "\
    air atmospheric average avg barometric concentration current data deg degrees fields mean measured \
    measurement measurements payload reading readings rel relative sensor sensordatavalues smp state v \
    val value values";

/// Whether `word` is one of the words of `list`.
pub fn listed(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|entry| entry == word)
}

/// Lower-case words, split at punctuation, at a rise in case, and between letters and digits.
pub(crate) fn words(name: &str) -> Vec<String> {
    let characters: Vec<char> = name.chars().take(160).nfkc().collect();
    let mut words: Vec<String> = Vec::new();
    for (index, &c) in characters.iter().enumerate().filter(|(_, c)| c.is_alphanumeric()) {
        let before = index.checked_sub(1).map(|at| characters[at]).filter(|c| c.is_alphanumeric());
        let opens_word =
            c.is_uppercase() && characters.get(index + 1).is_some_and(|next| next.is_lowercase());
        let joins = |before: char| {
            before.is_numeric() == c.is_numeric()
                && !(before.is_lowercase() && c.is_uppercase())
                && !opens_word
        };
        match words.last_mut() {
            Some(word) if before.is_some_and(joins) => word.extend(c.to_lowercase()),
            _ => words.push(c.to_lowercase().collect()),
        }
    }
    // German runs its words together, as in `Außentemperatur`, and so do Ecowitt's keys.
    let parted = |word: String| match word.strip_suffix("temperatur").filter(|head| !head.is_empty()) {
        Some(head) => vec![head.to_owned(), "temperatur".to_owned()],
        None if word == "tempinf" => vec!["tempf".to_owned(), "indoor".to_owned()],
        None if word == "humidityin" => vec!["humidity".to_owned(), "indoor".to_owned()],
        None => vec![word],
    };
    words.into_iter().flat_map(parted).collect()
}

/// A name that stands for a kind.
#[derive(Debug, Clone, PartialEq)]
pub struct Quantity {
    pub kind: Kind,
    /// If the name gives one.
    pub unit: Option<String>,
    /// What is left of the name, which tells a device's probes apart.
    pub probe: String,
}

/// What a name stands for.
#[derive(Debug, Clone, PartialEq)]
pub enum Named {
    Quantity(Quantity),
    /// It holds this word, which makes it a setting, a status or another quantity.
    Lookalike(String),
    /// Such as `value`, or a number: the meaning is in the level above.
    Filler,
    Unknown,
}

struct Phrase {
    words: Vec<String>,
    kind: Kind,
    unit: Option<&'static str>,
}

/// The built-in kinds and an operator's own.
pub struct Vocabulary {
    units: BTreeMap<Kind, String>,
    /// Longest first.
    phrases: Vec<Phrase>,
}

impl Default for Vocabulary {
    fn default() -> Self {
        let units: BTreeMap<Kind, String> =
            Kind::built_in().map(|(kind, unit)| (kind, unit.to_owned())).collect();
        let mut phrases = Vec::new();
        for kind in units.keys() {
            let spellings =
                PHRASES.iter().filter(|entry| entry.0 == kind.as_str()).flat_map(|entry| entry.1.split('|'));
            phrases.extend(spellings.map(|text| {
                let (text, unit) =
                    text.split_once(':').map_or((text, None), |(text, unit)| (text, Some(unit)));
                Phrase { words: words(text), kind: kind.clone(), unit }
            }));
        }
        phrases.sort_by_key(|phrase| std::cmp::Reverse(phrase.words.len()));
        Self { units, phrases }
    }
}

impl Vocabulary {
    pub fn new(declared: &[KindConfig]) -> Result<Self> {
        ensure!(declared.len() <= 200, "at most 200 kinds may be declared");
        let mut this = Self::default();
        for KindConfig { name, unit } in declared {
            ensure!(
                dssp_protocol::is_label(unit, dssp_protocol::MAX_UNIT),
                "the unit of `{name}` may have 32 bytes, on one line"
            );
            let known = this.units.entry(name.clone()).or_insert_with(|| unit.clone());
            ensure!(known == unit, "the kind `{name}` already has the unit {known:?}");
            // Ahead of built-in phrases of its length, so that the operator's meaning wins.
            this.phrases.insert(0, Phrase { words: words(name.as_str()), kind: name.clone(), unit: None });
        }
        this.phrases.retain(|phrase| !phrase.words.is_empty());
        this.phrases.sort_by_key(|phrase| std::cmp::Reverse(phrase.words.len()));
        Ok(this)
    }

    /// Every kind, with its unit.
    pub fn units(&self) -> &BTreeMap<Kind, String> {
        &self.units
    }

    /// The kind with exactly this name, and its unit.
    pub fn kind(&self, name: &str) -> Option<(&Kind, &str)> {
        self.units.get_key_value(&name.parse().ok()?).map(|(kind, unit)| (kind, unit.as_str()))
    }

    pub(crate) fn unit_of(&self, kind: &Kind) -> &str {
        self.units.get(kind).map_or("", String::as_str)
    }

    /// The phrase that says what a name measures, and where it is. In `co2_sensor_temperature`, that is the last.
    fn find(&self, words: &[String]) -> Option<(&Phrase, usize)> {
        let all = || {
            self.phrases.iter().flat_map(|phrase| {
                let runs = words.windows(phrase.words.len()).enumerate();
                runs.filter(|(_, run)| **run == phrase.words).map(move |(at, _)| (phrase, at))
            })
        };
        let (last, _) = all().min_by_key(|(phrase, at)| {
            let end = at + phrase.words.len();
            (words.get(end).is_some_and(|next| listed(DEVICES, next)), std::cmp::Reverse(end))
        })?;
        all()
            .filter(|(phrase, _)| phrase.kind == last.kind)
            .min_by_key(|(phrase, at)| (std::cmp::Reverse(phrase.words.len()), *at))
    }

    pub fn identify(&self, name: &str) -> Named {
        // An address, whose letters spell nothing.
        if name.len() >= 8
            && name.bytes().all(|byte| byte.is_ascii_hexdigit())
            && name.parse::<u64>().is_err()
        {
            return Named::Unknown;
        }
        let mut words = words(name);
        let found = self.find(&words);
        if let Some((phrase, at)) = found {
            words.drain(at..at + phrase.words.len());
        }
        let unit = found.and_then(|(phrase, at)| {
            take_unit(&mut words, at, self.unit_of(&phrase.kind)).or(phrase.unit.map(str::to_owned))
        });
        let marks = |index: &usize| {
            let word = &words[*index];
            let beside = found.is_some_and(|(phrase, at)| {
                let near = |(kind, list): &(&str, &str)| match *kind {
                    "" => (at == *index || at == index + 1) && listed(list, word),
                    _ => at == index + 1 && phrase.kind.as_str() == *kind && listed(list, word),
                };
                NEIGHBOURS.iter().any(near)
            });
            // As in `max6675`.
            let is_chip =
                words.get(index + 1).is_some_and(|next| next.len() >= 4 && next.parse::<u32>().is_ok());
            beside || listed(LOOKALIKES, word) && !is_chip
        };
        if let Some(index) = (0..words.len()).find(marks) {
            return Named::Lookalike(words.swap_remove(index));
        }
        words.retain(|word| !listed(FILLERS, word));
        match found {
            Some((phrase, _)) => {
                Named::Quantity(Quantity { kind: phrase.kind.clone(), unit, probe: words.join("_") })
            }
            None if words.iter().all(|word| word.starts_with(char::is_numeric)) => Named::Filler,
            None => Named::Unknown,
        }
    }

    /// The kind whose unit a key such as `TempUnit` gives.
    pub(crate) fn unit_key(&self, key: &str) -> Option<Kind> {
        let words = words(key);
        let (_, name) = words.split_last().filter(|(last, _)| ["unit", "units"].contains(&last.as_str()))?;
        // Tasmota's only speed is the wind's.
        self.phrases
            .iter()
            .find(|phrase| phrase.words == name || name == ["speed"] && phrase.words == ["wind", "speed"])
            .map(|phrase| phrase.kind.clone())
    }
}

/// Takes out the words of a unit that fits `target`, from just after the quantity or from the end.
fn take_unit(words: &mut Vec<String>, after: usize, target: &str) -> Option<String> {
    let count = words.len();
    let runs = (1..=4)
        .rev()
        .flat_map(|length| [Some(after), count.checked_sub(length)].map(|at| Some(at?..at? + length)));
    let fits = |run: &std::ops::Range<usize>| {
        run.start >= after
            && words.get(run.clone()).is_some_and(|run| Conversion::between(&run.concat(), target).is_some())
    };
    let run = runs.flatten().find(fits)?;
    Some(words.drain(run).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_give_their_kind_unit_and_probe() {
        let vocabulary = Vocabulary::default();
        for (name, kind, unit, probe) in [
            ("TempC_SHT", "temperature", Some("c"), "sht"),
            ("temperature_2_F", "temperature", Some("f"), "2"),
            ("TemperatureIce1m_Avg", "temperature", None, "ice_1_m"),
            ("Temperature (°F)", "temperature", Some("f"), ""),
            ("pm2_5_ug_m3", "pm25", Some("ugm3"), ""),
            ("PM10", "pm10", None, ""),
            ("co2_sensor_temperature", "temperature", None, "co_2"),
            ("temp_humidity_sensor_humidity", "humidity", None, "temp_humidity"),
            ("tempinf", "temperature", Some("degF"), "indoor"),
            ("Humidity (%RH)", "humidity", Some("rh"), ""),
            ("max6675_temperature", "temperature", None, "max_6675"),
            ("high_tunnel_temperature", "temperature", None, "high_tunnel"),
            ("Abs Pres, kPa", "pressure", Some("kpa"), "abs"),
            ("Außentemperatur", "temperature", None, "außen"),
            ("CO₂", "co2", None, ""),
            ("pressure_hPa", "pressure", Some("hpa"), ""),
            ("relativeHumidity", "humidity", None, ""),
            ("soil_humidity", "soil_moisture", None, ""),
            ("wind_avg_km_h", "wind_speed", Some("kmh"), ""),
        ] {
            let expected =
                Quantity { kind: kind.parse().unwrap(), unit: unit.map(Into::into), probe: probe.into() };
            assert_eq!(vocabulary.identify(name), Named::Quantity(expected), "{name}");
        }
    }

    #[test]
    fn lookalikes_are_not_their_kind() {
        let vocabulary = Vocabulary::default();
        for name in [
            "DewPoint",
            "color_temp",
            "device_temperature",
            "eCO2",
            "HumidityRatio",
            "TempOffset",
            "SeaPressure",
            "CF2.5",
            "attempts",
            "target_temperature",
            "tempc2_dp",
            "wind_dir_deg",
            "aHumidity",
            "PTemp_C",
            "temp_high",
            "temp_sensor_wifi_signal",
            "Température de rosée",
            "long_press",
            "PT08.S2(NMHC)",
        ] {
            assert!(!matches!(vocabulary.identify(name), Named::Quantity(_)), "{name}");
        }
    }
}
