//! A column of numbers: an array in JSON, and a little-endian typed array (RFC 8746) in CBOR.

use ciborium::tag::Required;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_bytes::{ByteBuf, Bytes};

/// The tags of 64-bit signed integers and floats.
pub(crate) const TIMES: u64 = 79;
pub(crate) const VALUES: u64 = 86;

pub(crate) struct Column<C, const TAG: u64>(pub C);

pub(crate) trait Word: Copy + Serialize + de::DeserializeOwned {
    const TO: fn(Self) -> [u8; 8];
    const FROM: fn([u8; 8]) -> Self;
}

impl Word for i64 {
    const TO: fn(Self) -> [u8; 8] = i64::to_le_bytes;
    const FROM: fn([u8; 8]) -> Self = i64::from_le_bytes;
}

impl Word for f64 {
    const TO: fn(Self) -> [u8; 8] = f64::to_le_bytes;
    const FROM: fn([u8; 8]) -> Self = f64::from_le_bytes;
}

impl<T: Word, const TAG: u64> Serialize for Column<&[T], TAG> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return self.0.serialize(serializer);
        }
        let words = Vec::from_iter(self.0.iter().map(|word| T::TO(*word)));
        Required::<_, TAG>(Bytes::new(words.as_flattened())).serialize(serializer)
    }
}

impl<'de, T: Word, const TAG: u64> Deserialize<'de> for Column<Vec<T>, TAG> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return Vec::deserialize(deserializer).map(Self);
        }
        match Required::<ByteBuf, TAG>::deserialize(deserializer)?.0.as_chunks() {
            (words, []) => Ok(Self(words.iter().map(|word| T::FROM(*word)).collect())),
            _ => Err(de::Error::custom("a column is cut short")),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Encoding, Row, decode};

    #[test]
    fn columns_are_arrays_in_json_and_typed_arrays_in_cbor() {
        let row = Row { times: vec![-2], values: vec![1.5], ..Row::default() };
        let (json, cbor) = (Encoding::Json.encode(&row), Encoding::Cbor.encode(&row));
        assert_eq!(json, br#"{"times":[-2],"values":[1.5]}"#);
        assert_eq!(
            cbor,
            b"\xbf\x65times\xd8\x4f\x48\xfe\xff\xff\xff\xff\xff\xff\xff\x66values\xd8\x56\x48\0\0\0\0\0\0\xf8\x3f\xff"
        );
        assert_eq!((decode(&json), decode(&cbor)), (Ok(row.clone()), Ok(row)));
        assert!(decode::<Row>(b"\xa1\x65times\xd8\x4f\x41\0").is_err());
    }
}
