//! Whole messages, from bytes to readings.

use ciborium::Value;
use dssp_schemas::Time;
use serde::Deserialize;

use crate::{KindConfig, Outcome, Reader, Rule, When};

const SAMPLES: &str = include_str!("../tests/payloads.jsonl");

fn now() -> Time {
    "2026-06-01T12:00:00Z".parse().unwrap()
}

fn reader(config: &str) -> anyhow::Result<Reader> {
    #[derive(Deserialize, Default)]
    #[serde(default)]
    struct Config {
        kind: Vec<KindConfig>,
        rule: Vec<Rule>,
    }
    let config: Config = toml::from_str(config)?;
    Reader::new(&config.kind, &config.rule)
}

/// `sensor kind value`, then `@time` if it has its own, with `; ` between readings.
fn show(outcome: &Outcome) -> String {
    let readings = outcome.readings.iter().map(|reading| {
        let time = match reading.time {
            When::Device(time) => format!(" @{time}"),
            When::Arrival { fallback, .. } => fallback.map_or(String::new(), |why| format!(" {why}")),
        };
        format!("{} {} {}{time}", reading.sensor, reading.kind, reading.value)
    });
    let reject = outcome.reject.iter().map(|reject| format!("!{}", reject.reason));
    readings.chain(reject).collect::<Vec<_>>().join("; ")
}

/// Each line is `topic | payload | expected`, read in turn by one reader.
fn check(config: &str, cases: &str) {
    let mut reader = reader(config).unwrap();
    let mut wrong = Vec::new();
    for line in cases.lines().filter(|line| !line.trim().is_empty()) {
        let [topic, payload, expected] = line.split('|').map(str::trim).collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let found = show(&reader.read(topic, payload.replace("\\n", "\n").as_bytes(), now()));
        if found != expected {
            wrong.push(format!("{}\n    gave {found}", line.trim()));
        }
    }
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

fn samples() -> impl Iterator<Item = (String, Vec<u8>)> {
    SAMPLES.lines().map(|line| {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let hex = case["payload_hex"].as_str().unwrap_or_default();
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        let payload =
            case["payload"].as_str().map_or_else(|| bytes.collect(), |text| text.as_bytes().to_vec());
        (case["topic"].as_str().unwrap().to_owned(), payload)
    })
}

#[test]
fn our_own_form_is_strict_and_keeps_what_is_sound() {
    check(
        "",
        r#"
        sensors/a/temperature | 21.5 | a temperature 21.5
        sensors/a/b%23c/pressure | {"value": 101.3, "unit": "kPa", "time": "1995-03-14T09:26:53Z"} | a/b#c pressure 1013 @1995-03-14T09:26:53Z
        sensors/set/temperature | [999, {"value": -0.0}, "x"] | set temperature 999; set temperature 0; !not_a_number
        sensors/a/temperature | {"value": 1, "time": 5} | a temperature 1 clock_unset
        sensors/a/temperature | {"value": 1, "time": 5, "archive": true} | a temperature 1 @1970-01-01T00:00:05Z
        sensors/a/temperature | {"value": 1, "time": "2099-01-01T00:00:00Z"} | a temperature 1 clock_ahead
        sensors/a/temperature | {"value": 1, "time": "yesterday"} | !bad_time
        sensors/a/temperature | {"value": 1, "unit": "hPa"} | !bad_unit
        sensors/a/temperature | {"value": 1, "lat": 91, "lon": 0} | !bad_location
        sensors/a/temperature | {"value": | !unreadable
        sensors/a/temperature | {"vaule": 1} | !not_understood
        sensors/a/temperature | nan | !not_a_number
        sensors/a/temperature | 1e300 | !out_of_range
        sensors/a/radon | 5 | !unknown_kind
        sensors/a/temp | 5 | a temperature 5
        "#,
    );
}

#[test]
fn cbor_and_damaged_text_are_read() {
    let mut cbor = Vec::new();
    let time = Value::Tag(1, Box::new(1_773_480_413.into()));
    ciborium::into_writer(&Value::Map(vec![("value".into(), 21.5.into()), ("time".into(), time)]), &mut cbor)
        .unwrap();
    for (payload, expected) in [
        (&cbor[..], "21.5 @2026-03-14T09:26:53Z"),
        (b"\xf9\x4d\x60", "21.5"),
        (b"\x15", "21"),
        (b"\xc4\x82\x20\x18\xd7", "21.5"),
        (b"21.5\0", "21.5"),
        (b"70.7 \xb0F", "21.5"),
    ] {
        let outcome = reader("").unwrap().read("sensors/a/temperature", payload, now());
        assert_eq!(show(&outcome), format!("a temperature {expected}"));
    }
}

#[test]
fn messages_beyond_the_samples_are_read() {
    check(
        "",
        r#"
        zigbee2mqtt/trv | {"local_temperature": 19.5, "occupied_heating_setpoint": 21, "device_temperature": 30, "local_temperature_calibration": 1} | trv/local temperature 19.5
        zigbee2mqtt/lcd | {"temperature": 20, "temperature_unit": "fahrenheit", "last_seen": 1773480413412} | lcd temperature 20 @2026-03-14T09:26:53.412Z
        zigbee2mqtt/trv/set/temperature | 22 |
        zigbee2mqtt/trv/set | {"temperature": 22} |
        stat/barn/STATUS10 | {"StatusSNS": {"DS18B20-1": {"Temperature": 5}, "DS18B20-2": {"Temperature": 5}, "ESP32": {"Temperature": 50}, "BMP280": {"Pressure": 760, "SeaPressure": 770}, "PressureUnit": "mmHg"}} | barn/DS18B20-1 temperature 5; barn/DS18B20-2 temperature 5; barn/BMP280 pressure 1013.25014435
        tele/zb/SENSOR | {"ZbReceived": {"0x4A1B": {"Device": "0x4A1B", "Humidity": 40}}} | zb/0x4A1B humidity 40
        tele/air/SENSOR | {"SCD40": {"CarbonDioxide": 500, "eCO2": 480, "Temperature": null}} | air/SCD40 co2 500
        node/sensor/json/state | {"temperature": NaN, "humidity": 50} | node/json humidity 50
        node/sensor/tank_water_level/state | 1.25 | node/tank water_level 1.25
        node/number/temperature_goal/state | 21 |
        shellies/shelly1pm-1/temperature | 48.2 |
        plug/status/switch:0 | {"id": 0, "temperature": {"tC": 45, "tF": 113}} |
        plus/events/rpc | {"params": {"switch:0": {"temperature": {"tC": 45}}, "temperature:100": {"tF": 50, "tC": 10}, "temperature:101": {"tC": null}}} | plus/100 temperature 10
        rtl_433/pi/events | {"time": "2026-03-14T10:26:53+0100", "model": "W", "id": 7, "temperature_1_C": 3, "temperature_2_C": 4, "setpoint_C": 20} | W/7/1 temperature 3 @2026-03-14T09:26:53Z; W/7/2 temperature 4 @2026-03-14T09:26:53Z
        rtl_433/pi/events | {"model": "Ford", "type": "TPMS", "id": "a1", "pressure_PSI": 33} |
        v3/app/devices/d/up | {"uplink_message": {"decoded_payload": {"TempC_SHT": 8, "TempC_DS": 3, "TempC_X": 327.67}, "normalized_payload": [{"air": {"temperature": 8}, "wind": {"speed": 2}}]}} | app/d temperature 8; app/d wind_speed 2; app/d/ds temperature 3
        application/1/device/ab/event/up | {"object": {"temperatureSensor": {"1": 20, "2": 21}, "barometer": {"0": 990}}} | ab/1 temperature 20; ab/2 temperature 21; ab/0 pressure 990
        lab | [{"bn": "urn:dev:mac:01:", "n": "probe", "u": "K", "v": 293.15}, {"n": "temperature", "u": "C", "v": 1}] | urn:dev:mac:01/probe temperature 20; !bad_unit
        t | temperature,room=a value=20 1773480413\ntemperature,room=b value=21 1773480413000 | t/room=a temperature 20 @2026-03-14T09:26:53Z; t/room=b temperature 21 @2026-03-14T09:26:53Z
        homie/5/d/n/humidity | 40 | d/n humidity 40
        homie/d/temperature/degrees | 21 | d temperature 21
        homie/d/temperature/battery | 90 |
        home/gw/BTtoMQTT/A4 | {"id": "A4", "tempf": "74.3", "tempc": "23.5", "pres": 1001} | A4 temperature 23.5; A4 pressure 1001
        home/gw/SYStoMQTT | {"tempc": 51} |
        temperature/kitchen | 19 | kitchen temperature 19
        temperature/battery | 90 | !not_understood
        farm/all | [{"device": "p1", "pressure": 99800}, {"device": "p2", "temp": 50, "unit": "F"}] | farm/all/p1 pressure 998; farm/all/p2 temperature 10
        farm/x | {"readings": [{"type": "water level", "value": 120, "unit": "cm"}]} | farm/x water_level 1.2
        garage/status | online |
        zigbee2mqtt/garden/log | {"temperature_l2": 9, "open_window_temperature": 5, "press_duration": 1200} | garden/log/l_2 temperature 9
        stat/home/kitchen/RESULT | {"TempRes": 2, "Temperature": 2} |
        tele/mast/SENSOR | {"Wind": {"Speed": 18}, "SpeedUnit": "km/h"} | mast wind_speed 5
        home/th | [{"name": "kitchen", "temperature": 21}, {"name": "garage", "temperature": 5}] | home/th/kitchen temperature 21; home/th/garage temperature 5
        telegraf | {"fields": {"temperature": 20}, "tags": {"room": "a"}} | telegraf/a temperature 20
        sdr/events | {"model": "B", "id": 411042499, "humidity": 50} | sdr/events/B/411042499 humidity 50
        v3/a@ttn/devices/n/up | {"uplink_message": {"normalized_payload": [{"air": {"temperature": 20}}, {"air": {"temperature": 5}}]}} | a/n temperature 20; a/n/1 temperature 5
        dev1 | [{"bn": "/3303/0/", "n": "5700", "u": "Cel", "v": 21}, {"n": "5601", "u": "Cel", "v": 3}] | dev1//3303/0/5700 temperature 21
        x | [{"n": "urn:dev:ow:10e2073a01080063", "u": "Cel", "v": 23.1}, {"n": "humidity", "u": "/", "v": 0.4}] | urn:dev:ow/10e2073a01080063 temperature 23.1; x humidity 40
        w | weather,unit=F temperature=50,humidity=40 | w/weather temperature 10; w/weather humidity 40
        lab | {"temp": {"value": 50, "uom": "F"}} | lab temperature 10
        lab/temp | 21.5° | lab temperature 21.5
        lab/pressure | 1,013 hPa | !ambiguous
        sensors/a/co2 | 1,013 | !ambiguous
        lab/temp | 21,375 | lab temperature 21.375
        lab/humidity | 45,125 | lab humidity 45.125
        lab/pressure | 29.92 | !implausible
        lab/temp | 2147483647 | !implausible
        "#,
    );
}

#[test]
fn a_measurement_sent_on_two_topics_counts_once() {
    check(
        "",
        r#"
        shellies/s/ext_temperature/0 | 45.0 | s/ext/0 temperature 45
        shellies/s/ext_temperature_f/0 | 113.0 |
        shellies/s/ext_temperature/0 | 45.0 | s/ext/0 temperature 45
        rtl_433/pi/events | {"model": "N", "channel": 2, "id": 9, "humidity": 83} | N/2/9 humidity 83
        rtl_433/pi/devices/N/2/9/humidity | 83 |
        rtl_433/pi/events | {"model": "N", "channel": 3, "id": 9, "humidity": 83} | N/3/9 humidity 83
        "#,
    );
}

#[test]
fn a_unit_or_kind_from_another_message_is_applied() {
    check(
        "",
        r#"
        homie/d/n/temperature/$unit | °F |
        homie/d/n/temperature | 50 | d/n temperature 10
        homie/5/e/$description | {"nodes": {"n": {"properties": {"pressure": {"unit": "kPa"}}}}} |
        homie/5/e/n/pressure | 99 | e/n pressure 990
        homeassistant/sensor/n/t1/config | {"~": "n/sensor", "dev_cla": "temperature", "unit_of_meas": "°F", "stat_t": "~/t1/state"} |
        n/sensor/t1/state | 212 | n/t1 temperature 100
        "#,
    );
}

#[test]
fn rules_say_what_the_names_do_not() {
    let config = r#"
        kind = [{ name = "radon", unit = "Bq/m3" }]
        rule = [
            { topic = "noisy/#", ignore = true },
            { topic = "well/+", field = "d.0.x", kind = "water_level", unit = "cm", sensor = "well-{2}-{serial}", time_field = "when" },
            { topic = "tele/#", zone = "Europe/Berlin" },
            { topic = "tele/#", field = "ESP32.Temperature", kind = "temperature" },
            { topic = "tele/#", field = "A.Humidity", ignore = true },
            { topic = "shellies/us/#", unit = "degF" },
            { topic = "adc/1", kind = "radon" },
        ]"#;
    check(
        config,
        r#"
        noisy/temperature | 5 |
        well/7 | {"serial": 12, "when": 1773480413, "d": [{"x": 250}]} | well-7-12 water_level 2.5 @2026-03-14T09:26:53Z
        well/7 | {"d": [{"x": 250}]} | !bad_sensor
        tele/t/SENSOR | {"Time": "2026-03-14T10:26:53", "A": {"Temperature": 1, "Humidity": 2}} | t/A temperature 1 @2026-03-14T09:26:53Z
        tele/t/SENSOR | {"ESP32": {"Temperature": 40}} | t/ESP32 temperature 40
        shellies/us/sensor/temperature | 50 | us temperature 10
        shellies/us/sensor/humidity | 50 | us humidity 50
        adc/1 | 80 | adc/1 radon 80
        cellar | {"radon": 70} | cellar radon 70
        sensors/c/radon | {"value": 60, "unit": "Bq/m3"} | c radon 60
        "#,
    );
}

#[test]
fn a_bad_rule_is_named_with_its_cause() {
    for (keys, cause) in [
        ("kind = 'radon'", "declare it"),
        ("kind = 'co2', unit = 'degF'", "not a unit of co2"),
        ("zone = 'Mars/Olympus'", "unknown time zone"),
        ("lat = 5.0", "together"),
        ("sensor = 'a{1'", "no `}`"),
    ] {
        let message =
            format!("{:#}", reader(&format!("rule = [{{ topic = 'a/#', {keys} }}]")).err().unwrap());
        assert!(message.contains("rule 1, for a/#") && message.contains(cause), "{message}");
    }
}

#[test]
fn no_bytes_make_the_reader_panic_or_give_an_unsound_reading() {
    let (samples, rng) = (samples().collect::<Vec<_>>(), &mut fastrand::Rng::with_seed(4));
    let mut reader =
        reader("rule = [{ topic = 'tele/#', zone = 'Europe/Berlin', sensor = '{2}{Time}' }]").unwrap();
    let splices: [&[u8]; 10] = [
        b"1e308",
        b"-99999999999999999999",
        b"\\",
        b"\"",
        "é−℃".as_bytes(),
        b"NaN",
        b"\x9b\xff\xff\xff\xff\xff\xff\xff\xff",
        b"\xc4",
        b"[[",
        b"9223372036854775807",
    ];
    let mut found = 0;
    for round in 0..20_000 {
        let (topic, payload) = &samples[rng.usize(..samples.len())];
        let topic = [topic, &samples[rng.usize(..samples.len())].0, "sensors/a/co2", "/", "sensors/"]
            [rng.usize(..9).saturating_sub(4)];
        let mut payload = payload.clone();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..=payload.len());
            let end = payload.len().min(at + rng.usize(..3));
            let byte = [rng.u8(..)];
            payload.splice(
                at..end,
                if rng.bool() { &byte } else { splices[rng.usize(..splices.len())] }.iter().copied(),
            );
        }
        for reading in reader.explain(topic, &payload, now()).readings {
            assert!(
                reading.value.abs() <= 1e15 && dssp_protocol::is_label(&reading.sensor, 256),
                "round {round}"
            );
            found += 1;
        }
    }
    assert!(found > 1000, "the damage left only {found} readings, so little was tested");
}

#[test]
fn huge_and_deep_payloads_are_refused_within_bounds() {
    let mut reader = reader("").unwrap();
    let long = format!("[{}1]", "1,".repeat(100_000));
    let outcome = reader.read("sensors/a/co2", long.as_bytes(), now());
    assert_eq!((outcome.readings.len(), outcome.reject.unwrap().reason), (65_536, "too_many_values"));
    for deep in [vec![b'['; 1 << 20], vec![0x81; 1 << 20], vec![0xc1; 1 << 20], b"{\"a\":".repeat(100_000)] {
        assert_eq!(show(&reader.read("a", &deep, now())), "!unreadable");
    }
}
