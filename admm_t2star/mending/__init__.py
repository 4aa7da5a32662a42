"""The maths of mending a scan's samples, on tensors. `pipeline/recon/mend.py` applies it.

fill          predicts spoiled samples from their neighbours in k-space
field_course  finds the field's offset in each shot, from its `drift` and rounds of `field_step`
"""
