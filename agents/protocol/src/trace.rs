//! W3C Trace Context. A query that brings a `traceparent` keeps its trace through every hop.

use std::{fmt, str::FromStr};

use crate::{Malformed, header::Headers};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Trace {
    id: u128,
    span: u64,
    flags: u8,
}

impl Trace {
    pub const HEADER: &str = "traceparent";

    /// This hop's span in the trace of `header`. A malformed one is ignored, as the standard says.
    pub fn continuing(header: Option<&str>) -> Option<Self> {
        header?.parse().ok().map(|parent| Self { span: fastrand::u64(1..), ..parent })
    }

    pub fn headers(this: Option<Self>) -> Headers {
        this.map(|trace| (Self::HEADER, trace.to_string())).into_iter().collect()
    }
}

impl FromStr for Trace {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let mut parts = text.trim().split('-');
        let mut hex = |digits: usize| {
            let plain = |part: &&str| {
                part.len() == digits && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
            };
            parts.next().filter(plain).and_then(|part| u128::from_str_radix(part, 16).ok()).ok_or(Malformed)
        };
        let (version, id, span, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)? as u8);
        // A later version may have more fields, and flags that we must not pass on.
        let sound = version != 0xff && (version > 0 || parts.next().is_none()) && id != 0 && span != 0;
        sound.then_some(Self { id, span, flags: flags & 3 }).ok_or(Malformed)
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00-{:032x}-{:016x}-{:02x}", self.id, self.span, self.flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hop_keeps_the_trace_and_has_its_own_span() {
        let parent = "00-0123456789abcdef0123456789abcdef-00000000000000aa-01";
        let child = Trace::continuing(Some(parent)).unwrap().to_string();
        assert!(child != parent && child[..36] == parent[..36] && child.ends_with("-01"));
        assert!(Trace::continuing(Some(&format!("01{}-later", &parent[2..]))).is_some());
        for bad in [
            parent.to_uppercase(),
            parent.replace("aa", "00"),
            format!("{parent}-x"),
            format!("ff{}", &parent[2..]),
            parent.replace("-0123", "-+123"),
            "é".into(),
        ] {
            assert_eq!(Trace::continuing(Some(&bad)), None, "{bad}");
        }
    }
}
