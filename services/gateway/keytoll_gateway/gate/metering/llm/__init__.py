"""Selling a language model by the token, in the formats of OpenAI and Anthropic."""
