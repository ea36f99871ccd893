//! The tokens by which brokers know their users.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// What a client shows to be taken for a user. An empty one is none. It is never printed.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessToken(Box<str>);

impl AccessToken {
    /// The longest that leaves a hello within its limit.
    pub const LONGEST_BYTES: usize = 1024;

    /// A token from its text, less any white space around it.
    pub fn new(text: &str) -> Self {
        Self(text.trim().into())
    }

    /// A new token. Its prefix lets a search for leaked secrets find it.
    pub fn from_random(bytes: [u8; 32]) -> Self {
        Self(format!("eddy_{}", Hex(&bytes)).into())
    }

    /// Whether it is no token at all.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The secret itself.
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// What a broker keeps in its place. A token is as random as a key, so it needs no salt.
    pub fn hash(&self) -> TokenHash {
        TokenHash(Sha256::digest(self.0.as_bytes()).into())
    }
}

impl fmt::Debug for AccessToken {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("AccessToken(..)")
    }
}

/// The SHA-256 of an [`AccessToken`]. It reads and prints as `sha256:` and 64 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TokenHash([u8; 32]);

impl fmt::Display for TokenHash {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "sha256:{}", Hex(&self.0))
    }
}

impl FromStr for TokenHash {
    /// It does not quote the text, which may be the token itself.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.trim().strip_prefix("sha256:").unwrap_or_default();
        let digits: Option<Vec<_>> = digits.chars().map(|digit| digit.to_digit(16)).collect();
        let digits = digits.filter(|digits| digits.len() == 64);
        let digits = digits.ok_or("expected sha256: and 64 digits, as `eddy user` prints them")?;
        Ok(Self(std::array::from_fn(|at| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8)))
    }
}

struct Hex<'a>(&'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))
    }
}
