//! Sensors that Linux has drivers for: IIO, hwmon and 1-Wire, read from sysfs.

use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use dssp_schemas::Kind;

/// An IIO channel's type, its kind, and the factor from the kernel's unit to ours.
const IIO_CHANNELS: [(&str, &str, f64); 8] = [
    ("temp", "temperature", 0.001),
    ("humidityrelative", "humidity", 0.001),
    ("pressure", "pressure", 10.0),
    ("illuminance", "illuminance", 1.0),
    ("concentration_co2", "co2", 10_000.0),
    ("massconcentration_pm1", "pm1", 1.0),
    ("massconcentration_pm2p5", "pm25", 1.0),
    ("massconcentration_pm10", "pm10", 1.0),
];
/// Parts of hwmon names that mean the computer's own heat, or a copy of a sensor found elsewhere.
const NOT_SENSORS: [&str; 16] = [
    "thermal",
    "cpu",
    "soc",
    "coretemp",
    "k10temp",
    "acpi",
    "nvme",
    "drivetemp",
    "gpu",
    "pch",
    "wifi",
    "rp1_adc",
    "thinkpad",
    "dell",
    "w1_slave",
    "iio_hwmon",
];
/// The 1-Wire family codes of thermometers.
const THERMOMETERS: [&str; 5] = ["10-", "22-", "28-", "3b-", "42-"];

#[derive(Debug)]
enum Source {
    /// A file that holds the value, and the factor to our unit.
    Scaled(PathBuf, f64),
    /// IIO's (raw + offset) × scale, where the last two files may be absent.
    Raw {
        raw: PathBuf,
        offset: Option<PathBuf>,
        scale: Option<PathBuf>,
        factor: f64,
    },
    OneWire(PathBuf),
}

/// One quantity of one device.
#[derive(Debug)]
pub struct Channel {
    /// Made from the device's bus address where it has one, as its number can change at each boot.
    pub sensor: String,
    pub kind: Kind,
    source: Source,
}

fn text(path: &Path) -> Result<String> {
    let mut text = String::new();
    fs::File::open(path)?.take(4096).read_to_string(&mut text)?;
    Ok(text.trim().to_owned())
}

fn number(path: &Path) -> Result<f64> {
    text(path)?.parse().ok().context("it holds no number")
}

fn entries(directory: &Path) -> Vec<(String, PathBuf)> {
    let all = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut all: Vec<_> =
        all.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path())).collect();
    all.sort();
    all
}

/// The driver's name, and the address of the device that sysfs has it under.
fn identity(entry: &str, path: &Path) -> String {
    let name =
        text(&path.join("name")).ok().filter(|name| dssp_protocol::is_label(name, 64)).unwrap_or_default();
    let real = fs::canonicalize(path).ok().filter(|_| path.is_symlink());
    let parent = real
        .as_deref()
        .and_then(|real| real.ancestors().skip(1).find(|above| !above.ends_with("hwmon"))?.file_name());
    match parent.map_or(entry.into(), |address| address.to_string_lossy()) {
        address if name.is_empty() || address.contains(&name) => address.into_owned(),
        address => format!("{name}-{address}"),
    }
}

fn iio_channel(directory: &Path, file: &str) -> Option<(String, &'static str, Source)> {
    let (stem, form) = file.strip_prefix("in_")?.rsplit_once('_')?;
    let (base, modifier) =
        stem.split_once('_').map_or((stem, String::new()), |(base, rest)| (base, format!("_{rest}")));
    let sort = base.trim_end_matches(|c: char| c.is_ascii_digit());
    let exact = IIO_CHANNELS.iter().find(|channel| channel.0 == format!("{sort}{modifier}"));
    let (_, kind, factor) = exact.or(IIO_CHANNELS.first().filter(|_| sort == "temp"))?;
    let attribute = |name: &str| {
        [stem, sort]
            .map(|of| directory.join(format!("in_{of}_{name}")))
            .into_iter()
            .find(|path| path.exists())
    };
    let source = match form {
        "input" => Source::Scaled(directory.join(file), *factor),
        "raw" if !directory.join(format!("in_{stem}_input")).exists() => Source::Raw {
            raw: directory.join(file),
            offset: attribute("offset"),
            scale: attribute("scale"),
            factor: *factor,
        },
        _ => return None,
    };
    let probe = format!("{}{}", &base[sort.len()..], if exact.is_some() { "" } else { &modifier });
    Some((probe.trim_start_matches('_').to_owned(), kind, source))
}

fn hwmon_channel(directory: &Path, file: &str) -> Option<(String, &'static str, Source)> {
    let stem = file.strip_suffix("_input")?;
    let (kind, probe) = (stem.strip_prefix("temp").map(|probe| ("temperature", probe)))
        .or(stem.strip_prefix("humidity").map(|probe| ("humidity", probe)))?;
    Some((
        if probe == "1" { "" } else { probe }.to_owned(),
        kind,
        Source::Scaled(directory.join(file), 0.001),
    ))
}

/// The channels under `sysfs`, and the names of the chips passed over as the computer's own.
pub fn find(sysfs: &Path) -> (Vec<Channel>, Vec<String>) {
    let (mut channels, mut passed_over) = (Vec::new(), Vec::new());
    let mut add = |device: &str, (probe, kind, source): (String, &str, Source)| {
        let sensor = if probe.is_empty() { device.to_owned() } else { format!("{device}/{probe}") };
        channels.extend(kind.parse().map(|kind| Channel { sensor, kind, source }));
    };
    for (entry, path) in entries(&sysfs.join("bus/iio/devices")) {
        let device = identity(&entry, &path);
        entries(&path)
            .iter()
            .filter_map(|(file, _)| iio_channel(&path, file))
            .for_each(|found| add(&device, found));
    }
    for (entry, path) in entries(&sysfs.join("class/hwmon")) {
        let (device, name) = (identity(&entry, &path), text(&path.join("name")).unwrap_or_default());
        if NOT_SENSORS.iter().any(|part| name.contains(part)) {
            passed_over.push(name);
        } else {
            entries(&path)
                .iter()
                .filter_map(|(file, _)| hwmon_channel(&path, file))
                .for_each(|found| add(&device, found));
        }
    }
    for (entry, path) in entries(&sysfs.join("bus/w1/devices")) {
        if THERMOMETERS.iter().any(|family| entry.starts_with(family)) {
            let source = match path.join("w1_slave") {
                checked if checked.exists() => Source::OneWire(checked),
                _ => Source::Scaled(path.join("temperature"), 0.001),
            };
            add(&entry, (String::new(), "temperature", source));
        }
    }
    (channels, passed_over)
}

impl Channel {
    /// The present value, in the kind's unit. A DHT22 fails a good share of its reads.
    pub fn read(&self) -> Result<f64> {
        let value = match &self.source {
            Source::Scaled(path, factor) => number(path)? * factor,
            Source::Raw { raw, offset, scale, factor } => {
                let optional = |path: &Option<PathBuf>, default| path.as_deref().map_or(Ok(default), number);
                (number(raw)? + optional(offset, 0.0)?) * optional(scale, 1.0)? * factor
            }
            Source::OneWire(path) => {
                let text = text(path)?;
                ensure!(text.contains("YES"), "its checksum is wrong");
                // Nine zero bytes have a good checksum, and come from a probe that has lost its wire.
                ensure!(!text.starts_with("00 00 00 00 00 00 00 00 00"), "it is disconnected");
                let millis: f64 = text
                    .rsplit_once("t=")
                    .and_then(|(_, value)| value.parse().ok())
                    .context("it holds no number")?;
                // The seventh byte tells the power-on value from a real 85 °C.
                ensure!(
                    millis != 85_000.0 || text.split(' ').nth(6) != Some("0c"),
                    "it gave its power-on value"
                );
                millis / 1000.0
            }
        };
        ensure!(value.abs() <= dssp_protocol::MAX_VALUE, "its value is out of range");
        Ok((value * 1e6).round() / 1e6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_raspberry_pis_devices_are_found_and_read_in_our_units() {
        let root = tempfile::tempdir().unwrap();
        let good = "72 01 4b 46 7f ff 0e 10 57 : crc=57 YES\n72 01 4b 46 7f ff 0e 10 57 t=-3125\n";
        for (path, content) in [
            ("devices/platform/dht11@4/iio:device0/name", "dht11@4\n"),
            ("devices/platform/dht11@4/iio:device0/in_temp_input", "21300\n"),
            ("devices/platform/dht11@4/iio:device0/in_humidityrelative_input", ""),
            ("devices/i2c-1/1-0076/iio:device1/name", "bmp280\n"),
            ("devices/i2c-1/1-0076/iio:device1/in_pressure_input", "100.870\n"),
            ("devices/i2c-1/1-0076/iio:device1/in_pressure_raw", "1\n"),
            ("bus/iio/devices/iio:device2/name", "scd41\n"),
            ("bus/iio/devices/iio:device2/in_concentration_co2_raw", "612\n"),
            ("bus/iio/devices/iio:device2/in_concentration_co2_scale", "0.0001\n"),
            ("bus/iio/devices/iio:device2/in_temp_object_raw", "15000\n"),
            ("bus/iio/devices/iio:device2/in_temp_offset", "-13657.5\n"),
            ("bus/iio/devices/iio:device2/in_temp_scale", "20\n"),
            ("class/hwmon/hwmon0/name", "cpu_thermal\n"),
            ("class/hwmon/hwmon0/temp1_input", "55000\n"),
            ("class/hwmon/hwmon1/name", "sht3x\n"),
            ("class/hwmon/hwmon1/humidity1_input", "48250\n"),
            ("bus/w1/devices/28-01/w1_slave", good),
            ("bus/w1/devices/28-02/w1_slave", &good.replace("YES", "NO")),
            (
                "bus/w1/devices/28-03/w1_slave",
                "50 05 4b 46 7f ff 0c 10 1c : crc=1c YES\n50 05 4b 46 7f ff 0c 10 1c t=85000\n",
            ),
            ("bus/w1/devices/w1_bus_master1/name", ""),
        ] {
            dssp_files::replace(&root.path().join(path), content).unwrap();
        }
        for (link, target) in
            [("iio:device0", "platform/dht11@4/iio:device0"), ("iio:device1", "i2c-1/1-0076/iio:device1")]
        {
            std::os::unix::fs::symlink(
                format!("../../../devices/{target}"),
                root.path().join("bus/iio/devices").join(link),
            )
            .unwrap();
        }
        let (channels, passed_over) = find(root.path());
        let show = |one: &Channel| {
            format!(
                "{} {} {}",
                one.sensor,
                one.kind,
                one.read().map_or_else(|why| why.to_string(), |v| v.to_string())
            )
        };
        assert_eq!(passed_over, ["cpu_thermal"]);
        assert_eq!(
            channels.iter().map(show).collect::<Vec<_>>(),
            [
                "dht11@4 humidity it holds no number",
                "dht11@4 temperature 21.3",
                "bmp280-1-0076 pressure 1008.7",
                "scd41-iio:device2 co2 612",
                "scd41-iio:device2/object temperature 26.85",
                "sht3x-hwmon1 humidity 48.25",
                "28-01 temperature -3.125",
                "28-02 temperature its checksum is wrong",
                "28-03 temperature it gave its power-on value",
            ]
        );
    }
}
