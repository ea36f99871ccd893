//! Calls take a filter as text or ready-made.

use eddy_filter::{Filter, Limits, ParseError};

/// A [`Filter`], or its text.
///
/// Build a filter that holds users' text with [`attr`](crate::attr), so that the text stays text.
///
/// ```no_run
/// # async fn example(client: eddy_client::Client, typed: &str) -> eddy_client::Result<()> {
/// let strong = client.subscribe("mag >= 4.5").await?;
/// let nearby = client.subscribe(eddy_client::attr("place").contains_text(typed)).await?;
/// # Ok(()) }
/// ```
pub trait IntoFilter {
    /// The filter. The broker's own limits are applied later.
    ///
    /// ```
    /// use eddy_client::IntoFilter;
    ///
    /// assert!("mag >".into_filter().is_err());
    /// ```
    ///
    /// # Errors
    ///
    /// If the text is not a filter.
    fn into_filter(self) -> Result<Filter, ParseError>;
}

impl IntoFilter for Filter {
    fn into_filter(self) -> Result<Filter, ParseError> {
        Ok(self)
    }
}

impl IntoFilter for &Filter {
    fn into_filter(self) -> Result<Filter, ParseError> {
        Ok(self.clone())
    }
}

impl IntoFilter for &str {
    fn into_filter(self) -> Result<Filter, ParseError> {
        Filter::parse_with(self, Limits::WIDEST)
    }
}

impl IntoFilter for &String {
    fn into_filter(self) -> Result<Filter, ParseError> {
        self.as_str().into_filter()
    }
}

impl IntoFilter for String {
    fn into_filter(self) -> Result<Filter, ParseError> {
        self.as_str().into_filter()
    }
}

/// The filter for only the latest match of each key, if a key attribute is given.
pub(crate) fn with_key(filter: Filter, key: Option<&str>) -> crate::Result<Filter> {
    match key {
        Some(key) => eddy_protocol::latest::filter(&filter, key).map_err(crate::Error::Invalid),
        None => Ok(filter),
    }
}
