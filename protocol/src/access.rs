//! Access tokens, by which brokers authenticate their users.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The credential that a client presents to authenticate as a user. An empty token means that the
/// client has none. It is never printed.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessToken(Box<str>);

impl AccessToken {
    /// The longest token that keeps a hello frame within its size limit.
    pub const LONGEST_BYTES: usize = 1024;

    /// A token from its text, less any white space around it.
    pub fn new(text: &str) -> Self {
        Self(text.trim().into())
    }

    /// A new token. Its prefix lets a search for leaked secrets find it.
    pub fn from_random(bytes: [u8; 32]) -> Self {
        Self(format!("eddy_{}", Hex(&bytes)).into())
    }

    /// Whether the token is empty, which stands for no token.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The secret itself.
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// The hash that a broker keeps in place of the token. A token is as random as a key, so the
    /// hash needs no salt.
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
pub struct TokenHash(#[doc(hidden)] pub [u8; 32]);

impl fmt::Display for TokenHash {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "sha256:{}", Hex(&self.0))
    }
}

impl FromStr for TokenHash {
    /// The error does not quote the input, which may be a token given by mistake.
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
