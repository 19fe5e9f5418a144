//! A switch's error messages, in words.

use std::fmt;

use crate::profile::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub version: Version,
    pub kind: u16,
    pub code: u16,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Version::{V1_0, V1_3};
        let words = match (self.version, self.kind, self.code) {
            (_, 0, _) => "it has no version of OpenFlow in common",
            (_, 1, 5) | (V1_0, 3, 2) | (V1_3, 5, 4) => "it does not permit this",
            (V1_3, 1, 10) => "another controller is its master",
            (_, 1, _) => "it does not take such a request",
            (_, 2, 4) => "it has no such port",
            (_, 2, 7) => "there are too many actions",
            (_, 2, _) | (V1_0, 3, 5) => "it does not take these actions",
            (V1_0, 3, 0) | (V1_3, 5, 1) => "its table is full",
            (V1_3, 3, _) => "it does not take these instructions",
            (V1_3, 4, _) => "it does not take this match",
            (V1_3, 5, 2) => "it has no such table",
            (V1_0, 3, _) | (V1_3, 5, _) => "it does not take this flow",
            (V1_3, 6, 3 | 4) => "its group table is full",
            (V1_3, 6, _) => "it does not take this group",
            _ => "it reports an error",
        };
        write!(f, "{words} (OpenFlow error type {}, code {})", self.kind, self.code)
    }
}
