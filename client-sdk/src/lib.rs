//! The client SDK for Eddy, a content-routed publish/subscribe overlay.
