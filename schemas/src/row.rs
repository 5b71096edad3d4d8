//! One row of an answer.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser::SerializeMap};

use crate::{
    Aggregate, Area, DomainName, Time,
    answer::optional,
    column::{Column, TIMES, VALUES},
};

/// A reading, or a group's aggregates. Only the fields that the query implies are present.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// The reading's time, or the bucket's start.
    pub time: Option<Time>,
    /// The domain.
    pub domain: Option<DomainName>,
    /// The area.
    pub area: Option<Area>,
    /// The sensor's name or pseudonym.
    pub sensor: Option<String>,
    /// The reading.
    pub value: Option<f64>,
    /// With `columns`, in place of `time`: some of one sensor's times, in microseconds since 1970.
    pub times: Vec<i64>,
    /// With `columns`, in place of `value`: the reading at each of `times`.
    pub values: Vec<f64>,
    /// Each is written under its own name. An aggregate of nothing is null, but for the count.
    pub aggregates: Vec<(Aggregate, Option<f64>)>,
}

impl Row {
    /// The readings in `times` and `values`, each as a row of its own; or else this row alone.
    pub fn unfolded(mut self) -> impl Iterator<Item = Row> {
        let (times, values) = (std::mem::take(&mut self.times), std::mem::take(&mut self.values));
        let mut readings = times.into_iter().zip(values);
        let count = readings.len().max(1);
        std::iter::repeat_n(self, count).map(move |row| match readings.next() {
            Some((time, value)) => Row { time: Some(Time::from_micros(time)), value: Some(value), ..row },
            None => row,
        })
    }

    /// The value of one aggregate, if it is present and not null.
    pub fn get(&self, aggregate: Aggregate) -> Option<f64> {
        self.aggregates.iter().find(|(name, _)| *name == aggregate)?.1
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        optional(&mut map, "time", &self.time)?;
        optional(&mut map, "domain", &self.domain)?;
        optional(&mut map, "area", &self.area)?;
        optional(&mut map, "sensor", &self.sensor)?;
        optional(&mut map, "value", &self.value)?;
        if !self.times.is_empty() {
            map.serialize_entry("times", &Column::<_, TIMES>(&self.times[..]))?;
            map.serialize_entry("values", &Column::<_, VALUES>(&self.values[..]))?;
        }
        for (name, value) in &self.aggregates {
            match name {
                Aggregate::Count => map.serialize_entry(name, &value.map(|count| count as u64))?,
                _ => map.serialize_entry(name, value)?,
            }
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for Row {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Fields;

        impl<'de> de::Visitor<'de> for Fields {
            type Value = Row;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a row")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Row, A::Error> {
                let mut row = Row::default();
                while let Some(key) = map.next_key::<String>()? {
                    match key.as_str() {
                        "time" => row.time = map.next_value()?,
                        "domain" => row.domain = map.next_value()?,
                        "area" => row.area = map.next_value()?,
                        "sensor" => row.sensor = map.next_value()?,
                        "value" => row.value = map.next_value()?,
                        "times" => row.times = map.next_value::<Column<_, TIMES>>()?.0,
                        "values" => row.values = map.next_value::<Column<_, VALUES>>()?.0,
                        other => match other.parse() {
                            Ok(name) => row.aggregates.push((name, map.next_value()?)),
                            Err(_) => drop(map.next_value::<de::IgnoredAny>()?),
                        },
                    }
                }
                if row.times.len() != row.values.len() {
                    return Err(de::Error::custom("`times` and `values` differ in length"));
                }
                Ok(row)
            }
        }

        deserializer.deserialize_map(Fields)
    }
}
