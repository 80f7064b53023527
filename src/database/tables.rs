//! Listing, dropping and renaming tables.
