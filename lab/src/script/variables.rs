//! `let NAME VALUE`, and `${NAME}` in the lines after it.

use std::collections::BTreeMap;

use super::Outcome;
use super::words::Words;

/// Values that are made of each other can double with each line.
const LONGEST_BYTES: usize = 1 << 20;

pub(super) struct Variables<'a> {
    given: &'a BTreeMap<String, String>,
    defined: BTreeMap<String, String>,
}

impl<'a> Variables<'a> {
    pub fn new(given: &'a BTreeMap<String, String>) -> Self {
        Self { given, defined: BTreeMap::new() }
    }

    /// If the script's value is overruled, returns the line as it would be with the other.
    pub fn define(&mut self, words: &mut Words<'_>) -> Outcome<Option<String>> {
        let name = words.need("a variable's name")?;
        if !name.chars().all(|character| character.is_alphanumeric() || character == '_') {
            return Err(format!("{name:?} cannot be a name; write it as in `let rate 5`"));
        }
        words.take("=");
        let value = words.remainder("its value")?;
        let given = self.given.get(&name).filter(|&given| *given != value);
        let instead = given.map(|given| format!("let {name} {given}  # given for this run"));
        match self.defined.insert(name.clone(), given.cloned().unwrap_or(value)) {
            Some(_) => Err(format!("{name} has a value already")),
            None => Ok(instead),
        }
    }

    pub fn substitute(&self, mut line: &str) -> Outcome<String> {
        let mut done = String::new();
        while let Some((before, after)) = line.split_once("${")
            && let Some((name, after)) = after.split_once('}')
        {
            done += before;
            match self.defined.get(name) {
                Some(_) if done.len() > LONGEST_BYTES => Err("its variables make this too long")?,
                Some(value) => done += value,
                None if Words::new(&done).has_comment() => {}
                None => Err(format!("no `let` above this line defines {name:?}"))?,
            }
            line = after;
        }
        Ok(done + line)
    }

    /// Every variable's value. It is an error if one was given that the script lacks.
    pub fn finish(self) -> Outcome<BTreeMap<String, String>> {
        let Some(name) = self.given.keys().find(|name| !self.defined.contains_key(*name)) else {
            return Ok(self.defined);
        };
        let names: Vec<_> = self.defined.keys().map(String::as_str).collect();
        let known = if names.is_empty() { "none".into() } else { names.join(", ") };
        Err(format!("it has no variable {name:?}; it has {known}"))
    }
}
