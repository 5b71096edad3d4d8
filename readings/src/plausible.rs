//! Which values can be measurements at all.

use dssp_schemas::Kind;

/// What thermometers and their drivers send in place of a reading.
const FAILED_READS: [f64; 9] = [999.0, -888.8, -196.6, -127.0, -99.5, 327.67, 655.35, 3276.7, 6553.5];

/// Whether `sent`, before any conversion, marks a failed read.
pub fn is_failed_read(kind: &str, sent: f64) -> bool {
    [-999.0, -9999.0].contains(&sent)
        || ["temperature", "humidity"].contains(&kind) && FAILED_READS.contains(&sent)
}

/// Whether a pressure with no unit is in pascals. No air is at 30 atmospheres, and many drivers give those.
pub fn is_in_pascals(sent: f64) -> bool {
    (30_000.0..=120_000.0).contains(&sent)
}

/// Whether a value in its kind's unit could be real. One that is not is more likely in another unit.
pub(crate) fn is_possible(kind: &Kind, value: f64) -> bool {
    let range = match kind.as_str() {
        "temperature" => -273.15..=3000.0,
        "humidity" | "soil_moisture" => 0.0..=110.0,
        "pressure" => 200.0..=1e6,
        "co2" => 50.0..=1e6,
        "pm1" | "pm25" | "pm10" | "illuminance" | "wind_speed" | "traffic" => 0.0..=1e6,
        _ => return true,
    };
    range.contains(&value)
}
