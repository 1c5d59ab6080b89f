"""The No-U-Turn sampler, by nutpie."""
