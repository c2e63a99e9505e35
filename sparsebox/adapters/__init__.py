"""The adapters to other tools. The modules that users import are beside the package's root."""
