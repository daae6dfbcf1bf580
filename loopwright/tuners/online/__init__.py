"""Tuning a running loop: experiments, and the judgement of what they show."""
