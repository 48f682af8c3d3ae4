def with_records(result, records):
    return result
