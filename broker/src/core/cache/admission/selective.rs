//! SEL: cache what this broker's own clients want.

use super::Admission;

pub struct Selective;

impl Admission for Selective {}
