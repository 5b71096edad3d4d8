//! Units, in the spellings that devices and logs use, and conversion between them.

use unicode_normalization::UnicodeNormalization;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Measures {
    Temperature,
    Share,
    Pressure,
    Dilution,
    Density,
    Length,
    Speed,
    Rate,
    Light,
    Sound,
}

/// What it measures, its size, its reading at the common zero, and its spellings once squashed.
const UNITS: &[(Measures, f64, f64, &str)] = &[
    (Measures::Temperature, 1.0, 0.0, "cel c degc celsius degreec degreesc degreecelsius degreescelsius oc"),
    (Measures::Temperature, 5.0 / 9.0, 32.0, "f degf fahrenheit degreef degreesf degreesfahrenheit"),
    (Measures::Temperature, 1.0, 273.15, "k kelvin degk"),
    (Measures::Share, 1.0, 0.0, "% %rh rh% rh percent pct %rf"),
    (Measures::Share, 100.0, 0.0, "fractionofone"),
    (Measures::Pressure, 1.0, 0.0, "hpa mbar mb millibar hectopascal"),
    (Measures::Pressure, 0.01, 0.0, "pa pascal"),
    (Measures::Pressure, 10.0, 0.0, "kpa"),
    (Measures::Pressure, 1000.0, 0.0, "bar"),
    (Measures::Pressure, 1013.25, 0.0, "atm"),
    (Measures::Pressure, 1.333_223_874_15, 0.0, "mmhg torr"),
    (Measures::Pressure, 33.863_886_403_41, 0.0, "inhg"),
    (Measures::Pressure, 68.947_572_931_68, 0.0, "psi"),
    (Measures::Dilution, 1.0, 0.0, "ppm ppmv umolmol"),
    (Measures::Dilution, 0.001, 0.0, "ppb"),
    (Measures::Density, 1.0, 0.0, "ugm3"),
    (Measures::Density, 1000.0, 0.0, "mgm3"),
    (Measures::Density, 1e9, 0.0, "kgm3"),
    (Measures::Length, 1.0, 0.0, "m meter meters metre metres"),
    (Measures::Length, 0.01, 0.0, "cm"),
    (Measures::Length, 0.001, 0.0, "mm"),
    (Measures::Length, 1000.0, 0.0, "km"),
    (Measures::Length, 0.3048, 0.0, "ft feet foot"),
    (Measures::Length, 0.0254, 0.0, "in inch inches"),
    (Measures::Speed, 1.0, 0.0, "ms mps msec ms1 meterssecond"),
    (Measures::Speed, 1.0 / 3.6, 0.0, "kmh kph kmph"),
    (Measures::Speed, 0.44704, 0.0, "mph mih"),
    (Measures::Speed, 1852.0 / 3600.0, 0.0, "kn kt kts knots"),
    (Measures::Rate, 1.0, 0.0, "1h vehh vph vehiclesh"),
    (Measures::Rate, 60.0, 0.0, "1min vehmin"),
    (Measures::Rate, 3600.0, 0.0, "1s"),
    (Measures::Light, 1.0, 0.0, "lx lux"),
    (Measures::Light, 1000.0, 0.0, "klx klux"),
    (Measures::Sound, 1.0, 0.0, "db dba"),
];

/// Lower case, with only letters, digits and `%`. So `℃`, `°C` and `µg/m³` become `c`, `c` and `ugm3`.
fn squash(text: &str) -> String {
    let plain =
        text.chars().take(32).nfkc().flat_map(char::to_lowercase).map(|c| if c == 'μ' { 'u' } else { c });
    plain.filter(|c| c.is_ascii_alphanumeric() || *c == '%').collect()
}

fn find(text: &str) -> Option<(Measures, f64, f64)> {
    let squashed = squash(text);
    let entry = UNITS.iter().find(|entry| entry.3.split(' ').any(|spelling| spelling == squashed))?;
    Some((entry.0, entry.1, entry.2))
}

/// Whether `text` is a unit of the table.
pub fn is_known(text: &str) -> bool {
    find(text).is_some()
}

/// Turns values in one unit into another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Conversion {
    factor: f64,
    zeros: (f64, f64),
}

impl Conversion {
    const NONE: Self = Self { factor: 1.0, zeros: (0.0, 0.0) };

    /// `None` if the two do not measure the same thing. A unit outside the table converts to itself.
    pub fn between(from: &str, to: &str) -> Option<Self> {
        if from.trim() == to {
            return Some(Self::NONE);
        }
        let (from, to) = (find(from)?, find(to)?);
        (from.0 == to.0).then(|| {
            if from == to { Self::NONE } else { Self { factor: from.1 / to.1, zeros: (from.2, to.2) } }
        })
    }

    pub(crate) fn changes_values(self) -> bool {
        self != Self::NONE
    }

    pub fn apply(self, value: f64) -> f64 {
        if !self.changes_values() {
            return value;
        }
        // Twelve digits, so that 70.7 °F is 21.5 and not 21.500000000000004.
        let exact = (value - self.zeros.0) * self.factor + self.zeros.1;
        format!("{exact:.11e}").parse().unwrap_or(exact)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_convert_between_spellings_and_units() {
        for (value, from, to, expected) in [
            (70.7, "°F", "Cel", 21.5),
            (0.1 + 0.2, "℃", "Cel", 0.1 + 0.2),
            (293.15, "K", "Cel", 20.0),
            (100_870.0, "Pa", "hPa", 1008.7),
            (760.0, "mmHg", "hPa", 1013.25014435),
            (0.012, "mg/m³", "ug/m3", 12.0),
            (7.0, "µg/m^3", "ug/m3", 7.0),
            (36.0, "km/h", "m/s", 10.0),
            (3.0, "Bq/m3", "Bq/m3", 3.0),
        ] {
            assert_eq!(Conversion::between(from, to).unwrap().apply(value), expected, "{from}");
        }
        assert_eq!(Conversion::between("hPa", "Cel"), None);
        assert_eq!(Conversion::between("", "Cel"), None);
    }
}
