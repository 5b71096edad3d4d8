//! JSON and CBOR, told apart by their first byte.

use serde::{Serialize, de::DeserializeOwned};

use crate::Invalid;

const MAX_DEPTH: usize = 32;

/// How a message is written. An app is answered in the encoding that it used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// RFC 8259.
    Json,
    /// RFC 8949.
    Cbor,
}

impl Encoding {
    /// CBOR if `bytes` open with a CBOR map or tag, and otherwise JSON.
    pub fn of(bytes: &[u8]) -> Self {
        if matches!(bytes.first(), Some(0xa0..=0xdb)) { Self::Cbor } else { Self::Json }
    }

    /// Writes a message.
    ///
    /// # Panics
    /// If `message` refuses to be serialised, which no type in this crate does.
    pub fn encode(self, message: &impl Serialize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(256);
        self.append(message, &mut bytes);
        bytes
    }

    /// As [`Encoding::encode`], at the end of `bytes`.
    pub fn append(self, message: &impl Serialize, bytes: &mut Vec<u8>) {
        match self {
            Self::Json => serde_json::to_writer(bytes, message).expect("a message is valid JSON"),
            Self::Cbor => ciborium::into_writer(message, bytes).expect("a message is valid CBOR"),
        }
    }
}

/// Reads a message, which is an object, in either encoding. The error names the field at fault.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    match Encoding::of(bytes) {
        Encoding::Json => decode_json(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)),
        Encoding::Cbor => decode_cbor(bytes),
    }
}

fn decode_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(Invalid("the message is not a JSON or CBOR object".to_owned()));
    }
    // Tracking the path is slow, so it is done only to explain a failure.
    serde_json::from_slice(bytes).map_err(|error| {
        match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(bytes)) {
            Err(located) if !error.is_syntax() && !error.is_eof() => Invalid::shortened(located),
            _ => Invalid::shortened(format_args!("malformed JSON: {error}")),
        }
    })
}

fn decode_cbor<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    let mut rest = bytes;
    let error = match ciborium::de::from_reader_with_recursion_limit(&mut rest, MAX_DEPTH) {
        Ok(message) if rest.is_empty() => return Ok(message),
        Ok(_) => return Err(Invalid("malformed CBOR: trailing bytes".to_owned())),
        Err(ciborium::de::Error::Semantic(_, why)) => why,
        Err(_) => return Err(Invalid("malformed CBOR: cut short, or nested too deeply".to_owned())),
    };
    // ciborium takes no integer where a float is due, though many encoders write 99.0 as 99. Going
    // through JSON's data model takes it, and finds the path of any real fault.
    let value: serde_json::Value = ciborium::de::from_reader_with_recursion_limit(bytes, MAX_DEPTH)
        .map_err(|_| Invalid::shortened(error))?;
    serde_path_to_error::deserialize(value).map_err(Invalid::shortened)
}
